"""How each table format is recognised."""

import re
from collections.abc import Sequence
from functools import partial

from streamcit.errors import DataError
from streamcit.sources.delta import delta_pieces
from streamcit.sources.storage import File, Storage
from streamcit.sources.table_formats import Table, TableFormat, register


def _delta(root: str, stored: Sequence[File], storage: Storage) -> Table:
    return Table(root, delta_pieces(root, list(stored), storage))


def _refuse(kind: str, root: str, stored: Sequence[File], storage: Storage) -> Table:
    raise DataError(
        f"{root} is {kind} table. It keeps superseded files, so reading it as plain Parquet would "
        "count rows twice. Pass an Arrow stream from a library that reads it, or export it."
    )


_METADATA = re.compile(r"^[^/]*\.metadata\.json(\.gz)?$")
register(TableFormat("Delta", "_delta_log", re.compile(""), _delta))
register(TableFormat("Iceberg", "metadata", _METADATA, partial(_refuse, "an Iceberg")))
register(TableFormat("Hudi", ".hoodie", re.compile(""), partial(_refuse, "a Hudi")))
