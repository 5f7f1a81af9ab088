"""Hudi tables are recognised only to be refused."""

import re
from collections.abc import Sequence

from streamcit.errors import DataError
from streamcit.sources.storage import Storage
from streamcit.sources.stored_file import File
from streamcit.sources.table_formats import Table, TableFormat, register


def _refuse(root: str, stored: Sequence[File], storage: Storage) -> Table:
    raise DataError(
        f"{root} is a Hudi table. It keeps superseded files, so reading it as plain Parquet would "
        "count rows twice. Pass an Arrow stream from a library that reads it, or export it."
    )


register(TableFormat("Hudi", ".hoodie", re.compile(""), _refuse))
