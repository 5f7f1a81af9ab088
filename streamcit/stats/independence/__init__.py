"""The tests of conditional independence.

A statistic is a sum with one term per stratum. A method has one or more parts, each of which tests
one statistic at its own share of alpha.

Start at `methods.py`, which lists the statistics and methods. On a worker, `summary.py` sums each
stratum's term from `estimator.py`. On the driver, `decision.py` turns the sums into a p-value.
"""
