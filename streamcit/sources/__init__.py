"""Find the data, and read it as batches of Arrow columns. This package does no statistics.

Start at `reading.py`, which explains how the input divides into pieces, chunks and batches.
`files.py` makes pieces of files and pipes, and `frames.py` makes pieces of data in memory.
`read_ahead.py` fetches remote files before their readers need them.

    fs/         file systems: local disk, S3, the web, archives and other fsspec stores
    discovery/  from paths and globs to a list of data files
    tables/     Delta and Iceberg tables, which list their own files
    streams/    a file's bytes, decompressed
    formats/    a reader for each file format
    text/       the parsers behind the CSV and JSON readers
    columns/    from stored columns to variables: names, filters and transforms
"""
