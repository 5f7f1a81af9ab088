"""Table formats: Delta and Iceberg. Hudi is recognised only to be refused.

A table's folder keeps superseded files beside live ones, so the files to read come from its log.
Start at `registry.py` for the interface, and then `delta.py` or `iceberg.py`. Both return the
`TablePiece` of `pieces.py`, which drops the deleted rows that `deletes.py` finds. `logs.py` has the
code that they share for reading a log.
"""
