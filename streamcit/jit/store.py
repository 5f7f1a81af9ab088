"""Files of machine code. One that is missing, damaged or cannot be written only costs time."""

import functools
import hashlib
import os
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path

from streamcit.common.logs import suppress

_CHECKSUM_BYTES = 32
# Whoever may write here may change the package's code too, so every user can trust it.
INSTALL_FOLDER = Path(__file__).resolve().parent / "__pycache__" / "kernels"

_chosen: list[Path] = []
failures: list[OSError] = []  # of saves; only `streamcit compile` minds them


def write_to(folder: Path) -> None:
    """Use this folder alone from now on."""
    _chosen[:] = [folder]


def load(name: str) -> bytes | None:
    for folder in _chosen or _readable_folders():
        with suppress(OSError):
            stored = (folder / name).read_bytes()
            content = stored[_CHECKSUM_BYTES:]
            if stored[:_CHECKSUM_BYTES] == _checksum(name, content):
                return content
    return None


def save(name: str, content: bytes) -> None:
    if (folder := writable_folder()) is None:
        return
    partial = folder / f"{name}.{os.urandom(8).hex()}.tmp"
    try:
        partial.write_bytes(_checksum(name, content) + content)
        partial.replace(folder / name)
    except OSError as error:
        failures.append(error)
        with suppress(OSError):
            partial.unlink()


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def writable_folder() -> Path | None:
    return _chosen[0] if _chosen else _first_writable()


@functools.cache
def _first_writable() -> Path | None:
    for folder in _user_folders():
        with suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if _is_private(folder):
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None


@functools.cache
def _readable_folders() -> list[Path]:
    """The install's, and the user's up to the first writable one: a read-only cache serves too."""
    folders, last = [INSTALL_FOLDER], _first_writable()
    for folder in _user_folders():
        with suppress(OSError):
            if _is_private(folder):
                folders.append(folder)
        if folder == last:
            break
    return folders


def _user_folders() -> Iterator[Path]:
    for variable in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"):
        if os.environ.get(variable):
            yield Path(os.environ[variable], "streamcit")
    home = os.path.expanduser("~")
    if os.path.isabs(home):
        yield Path(home, ".cache", "streamcit")
    with suppress(FileNotFoundError):
        yield Path(tempfile.gettempdir(), f"streamcit-kernels-{_user_id()}")


def _user_id() -> int:
    return os.getuid() if hasattr(os, "getuid") else 0


def _is_private(folder: Path) -> bool:
    """Cached code is run, so nobody but the user and root may be able to plant it."""
    status = folder.lstat()
    is_owned = status.st_uid in (0, _user_id())
    return os.name == "nt" or (is_owned and not status.st_mode & stat.S_IWOTH)
