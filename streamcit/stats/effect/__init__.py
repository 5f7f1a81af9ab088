"""The effect size. `sums.py` runs on the workers, and `size.py` finishes on the driver."""
