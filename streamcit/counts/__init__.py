"""Count the rows at each combination (z, x, y) that occurs. Nothing here knows of files or dask.

A stratum is one combination of the values of Z, and a cell is one pair (x, y) within a stratum.

Start at `merge/counts.py`, which defines the counts. Rows pass through the packages in this order:

    encoding/  values of any type become exact keys and small integer codes
    tally/     batches of codes are counted
    merge/     counts are split by the hash of Z, and added up
"""
