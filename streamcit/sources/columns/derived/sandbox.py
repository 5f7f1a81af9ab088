"""A DuckDB connection that can reach no file, network, extension or Python object."""

import threading
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

_OPTIONS: dict[str, bool | int] = {
    "enable_external_access": False,
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "threads": 1,  # Our own threads each have a connection.
}
_SETTINGS = ("TimeZone = 'UTC'", "python_enable_replacements = false", "lock_configuration = true")
_local = threading.local()


def connection() -> "DuckDBPyConnection":
    """This thread's connection."""
    if not hasattr(_local, "connection"):
        import duckdb

        opened = duckdb.connect(config=dict(_OPTIONS))
        for setting in _SETTINGS:
            opened.execute(f"SET {setting}")
        _local.connection = opened
    return _local.connection
