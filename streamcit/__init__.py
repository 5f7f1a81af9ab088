"""Is X independent of Y given Z? For logs of any size.

The names in `__all__`, with `streamcit.adapters` and `streamcit.polynomial`, are the public
interface. They load on first use, so that the command starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from streamcit.errors import (
    ClusterError,
    ConflictError,
    DataError,
    StateError,
    StorageError,
    StreamcitError,
    UsageError,
)

if TYPE_CHECKING:
    from streamcit import adapters, polynomial
    from streamcit.api import Screening, ci_test, ci_test_table, screen
    from streamcit.graph_check import GraphCheck, check_graph
    from streamcit.monitor import Monitor, merge
    from streamcit.planning import Plan, plan
    from streamcit.report import write_report
    from streamcit.result import Result
    from streamcit.simulation import simulate

__version__ = "0.3.0"

__all__ = [
    "ClusterError",
    "ConflictError",
    "DataError",
    "GraphCheck",
    "Monitor",
    "Plan",
    "Result",
    "Screening",
    "StateError",
    "StorageError",
    "StreamcitError",
    "UsageError",
    "adapters",
    "check_graph",
    "ci_test",
    "ci_test_table",
    "merge",
    "plan",
    "polynomial",
    "screen",
    "simulate",
    "write_report",
]

_HOMES = {
    "api": ("Screening", "ci_test", "ci_test_table", "screen"),
    "graph_check": ("GraphCheck", "check_graph"),
    "monitor": ("Monitor", "merge"),
    "planning": ("Plan", "plan"),
    "report": ("write_report",),
    "result": ("Result",),
    "simulation": ("simulate",),
}


def __getattr__(name: str) -> Any:
    if name in ("adapters", "polynomial"):
        return importlib.import_module(f"streamcit.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"streamcit.{module}"), name)
    raise AttributeError(f"module 'streamcit' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
