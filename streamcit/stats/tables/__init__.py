"""Contingency tables. Start at `strata.py`, which holds many sparse tables in flat arrays.

`table.py` unpacks one table for a kernel, and `margins.py` weighs its rows and columns.
"""
