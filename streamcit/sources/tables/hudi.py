"""Recognise Hudi tables, in order to refuse them."""

import re
from collections.abc import Sequence

from streamcit.errors import DataError
from streamcit.sources.fs.file import File
from streamcit.sources.fs.storage import Storage
from streamcit.sources.tables.registry import Snapshot, TableFormat, register


def _refuse(root: str, stored: Sequence[File], storage: Storage) -> Snapshot:
    raise DataError(
        f"{root} is a Hudi table. It keeps superseded files, so reading it as plain Parquet would "
        "count rows twice. Pass an Arrow stream from a library that reads it, or export it."
    )


register(TableFormat("Hudi", ".hoodie", re.compile(""), _refuse))
