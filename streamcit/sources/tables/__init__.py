"""Table formats. Each module registers itself with `sources.table_formats`."""
