"""The tests of conditional independence.

Start at `methods.py`, which lists the statistics and methods. On a worker, `summary.py` sums each
stratum's term from `estimator.py`. On the driver, `decision.py` turns the sum into a p-value.
"""
