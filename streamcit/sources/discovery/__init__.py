"""From paths, globs and URLs to a list of data files. Start at `listing.py`.

The other modules say which files to leave out, and what the names of their folders mean.
"""
