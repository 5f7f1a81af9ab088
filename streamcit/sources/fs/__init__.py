"""File systems. Start at `base.py` for the interface, and `storage.py` to get one for a URL.

There is one for each of `local.py`, `s3.py`, `web.py`, `archive.py`, and any other `remote.py`.
"""
