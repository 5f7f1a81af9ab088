"""File systems. Start at `base.py` for the interface, and `storage.py` to get one for a URL.

The back ends are `local.py`, `s3.py`, `web.py` and `archive.py`. `remote.py` serves any other
fsspec store, and is the base of the last three.
"""
