"""Turn Arrow's values into integer codes, and into the keys that identify strata.

Start at `values.py`, which decides when two values are the same, and `keys.py`, which gives each
stratum its key and hash. `levels.py` numbers the values of X and Y.
"""
