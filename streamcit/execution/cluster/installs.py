"""Make sure that a worker has the driver's streamcit, before it loads any of our code.

The functions that are sent to workers here are nested, so they are pickled whole and not by name.
A worker that could not unpickle a task would shut down, on a cluster that others may share.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from distributed.protocol.pickle import dumps

import streamcit
from streamcit.errors import ClusterError

ADVICE = (
    "Build a wheel with `pip wheel .` in streamcit's folder. Install it in the workers' "
    'image, or with client.register_plugin(distributed.PipInstall(["URL_OF_THE_WHEEL"])). Restart '
    "workers that had another version."
)


def check_workers(client: Any) -> None:
    def installed() -> str | None:
        import importlib

        importlib.invalidate_caches()  # It may have been installed since the worker started.
        try:
            return importlib.import_module("streamcit").__version__
        except (ImportError, AttributeError):
            return None

    versions = client.run(installed, on_error="ignore")
    if others := {at: own for at, own in versions.items() if own != streamcit.__version__}:
        address, own = min(others.items())
        has = f"streamcit {own}" if own else "no streamcit"
        raise ClusterError(
            f"The driver has streamcit {streamcit.__version__}, but {len(others)} of "
            f"{len(versions)} workers do not: {address} has {has}. {ADVICE}"
        )


def guarded(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a task for a worker that joins later. The scheduler then needs no streamcit either."""

    def call(version: str, pickled: bytes, *arguments: Any) -> Any:
        import importlib
        import pickle

        if (own := importlib.import_module("streamcit").__version__) != version:
            raise ImportError(f"A worker has streamcit {own}, and the driver {version}")
        return pickle.loads(pickled)(*arguments)

    return partial(call, streamcit.__version__, dumps(function))
