"""Turn paths, globs and URLs into a list of data files. Start at `listing.py`.

`partitions.py` reads column values from folder names. The other modules leave files out: by their
names (`file_names.py`), by `--exclude` (`exclusion.py`), by a filter on their partition
(`pruning.py`), or because their writer has not committed them (`committed.py`).
"""
