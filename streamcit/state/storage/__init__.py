"""A state's own files. Start at `manifest.py` for what is stored, and `commits.py` for how."""
