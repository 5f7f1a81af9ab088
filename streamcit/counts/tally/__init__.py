"""Count batches of rows during a scan.

Start at `tally.py`, which turns each row into integers. `holders.py` buffers and counts those rows,
with the bit packing of `packing.py`. `runs.py` writes the counted cells out as runs.
"""
