"""Statistics on counts. Nothing here knows of files, Arrow or dask."""
