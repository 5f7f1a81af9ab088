"""Tests of observed minus expected counts, summed over strata (Cochran-Mantel-Haenszel).

Start at `cmh.py`. `sums.py` collects the sums on the workers. `levels.py` and `single_cells.py`
take over when X and Y have too many levels for a covariance matrix.
"""
