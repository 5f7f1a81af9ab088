"""Find the data, and read it as batches of Arrow columns. Nothing here knows statistics.

Start at `reading.py`: a `Reading` says what to read, and a `Piece` is one worker's part of the
input. `files.py` and `frames.py` make pieces of files and of data in memory.

    fs/         file systems: local disk, S3, the web, archives and other fsspec stores
    discovery/  from paths and globs to a list of data files
    tables/     Delta and Iceberg tables, which list their own files
    streams/    a file's bytes, decompressed
    formats/    a reader for each file format
    text/       the parsers behind the CSV and JSON readers
    columns/    from stored columns to variables: names, filters and transforms
"""
