"""Read what is new to a state, and prepare the next commit from it.

`files.py` does that for logs, and `batches.py` for data in memory. Both produce a `Step`.
"""
