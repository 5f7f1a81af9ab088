"""Rates adjusted for Z, and tests of segments and single strata. docs/rates.md derives them.

Start at `layout.py`, which defines the 2×2 tables that are taken from each stratum.

    sums.py                     adds those tables up, on the workers
    estimates.py                Mantel-Haenszel estimates with intervals
    clustering.py               their variances under --unit
    evidence.py, tails.py       the test of each segment
    equal_ratios.py             the test of whether segments differ
    single.py, best_stratum.py  the test of one stratum, and the search for the best
    direction.py                the one-sided tests of --direction
"""
