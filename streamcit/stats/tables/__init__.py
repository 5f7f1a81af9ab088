"""Contingency tables. Start at `strata.py`, which holds many sparse tables in flat arrays.

`table.py` unpacks one table for a kernel. `margins.py` computes the sums over each of its two
margins from which the test statistics and their null moments follow.
"""
