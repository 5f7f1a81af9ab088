"""Count batches of rows during a scan.

Start at `tally.py`, which turns each row into integers with `integers.py`. `holders.py` buffers and
counts those rows, with the bit packing of `packing.py`. `runs.py` writes the cells out as runs.
"""
