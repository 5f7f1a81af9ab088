"""Sparse counts of (z, x, y). Nothing here knows of files or dask.

Start at `merge/counts.py`, which defines the counts. Rows pass through the packages in this order:

    encoding/  values of any type become exact keys and small integer codes
    tally/     batches of codes are counted
    merge/     counts are split by the hash of Z, and added up
"""
