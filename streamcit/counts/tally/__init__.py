"""Count batches of rows. Start at `tally.py`.

It keeps rows in one of the `holders.py`, and `runs.py` writes them out as runs of counts.
"""
