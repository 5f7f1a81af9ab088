"""Rates adjusted for Z, and tests of segments and single strata. docs/rates.md derives them.

Start at `layout.py`, which defines the 2×2 tables that are taken from each stratum. On the workers,
`sums.py` adds them up. From those sums, `estimates.py` computes Mantel-Haenszel estimates with
intervals, and `evidence.py` tests each segment with the p-values of `tails.py`. `single.py` tests
one stratum. Under --unit, `clustering.py` corrects the variances for clustered rows.
"""
