"""Statistics for --numeric. docs/numbers.md derives them.

scale.py      the distinct values of a numeric Y, and their ranks, bins and quantiles
arms.py       a stratum's power sums for each level of X, from which the next two are computed
linear.py     the tests of a mean, a mean rank and a trend
means.py      adjusted means, with intervals
leftover.py   the confounding that bins of Z leave
"""
