"""A state's own files. `manifest.py` has what is stored, and `commits.py` how it is committed."""
