"""Read and write the files of the kernel cache, and choose their folder.

A file that is missing, damaged or cannot be written is no error: the kernel is compiled again.
"""

import functools
import hashlib
import os
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path

from streamcit.common.logs import logger, suppress

_log = logger(__name__)

_CHECKSUM_BYTES = 32
# Whoever may write here may change the package's code too, so every user can trust it.
INSTALL_FOLDER = Path(__file__).resolve().parent / "__pycache__" / "kernels"

_chosen: list[Path] = []  # the folder given to `write_to`, if any
_unusable: set[Path] = set()  # damaged or unreadable files, so that each is logged only once
failures: list[OSError] = []  # the errors of `save`, which only `streamcit compile` treats as fatal


def write_to(folder: Path) -> None:
    """Read and write only this folder from now on."""
    _chosen[:] = [folder]


def load(name: str) -> bytes | None:
    """Return the content of the first intact file of this name, or None."""
    for folder in _chosen or _readable_folders():
        path = folder / name
        if path in _unusable or not os.path.exists(path):
            continue
        with suppress(OSError, ValueError, failing_to=f"use the cached kernel {path}"):
            return _read_checked(path)
        _unusable.add(path)
    return None


def _read_checked(path: Path) -> bytes:
    stored = path.read_bytes()
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    if checksum != _checksum(path.name, content):
        raise ValueError("the file is damaged")
    return content


def save(name: str, content: bytes) -> None:
    if (folder := writable_folder()) is None:
        return
    with suppress(OSError, failing_to=f"write to the kernel cache {folder}"):
        _write_atomically(folder / name, _checksum(name, content) + content)
        _unusable.discard(folder / name)


def _write_atomically(path: Path, content: bytes) -> None:
    partial = path.with_name(f"{path.name}.{os.urandom(8).hex()}.tmp")
    try:
        partial.write_bytes(content)
        partial.chmod(0o644)
        partial.replace(path)
    except OSError as error:
        failures.append(error)
        with suppress(OSError):
            partial.unlink()
        raise


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def writable_folder() -> Path | None:
    return _chosen[0] if _chosen else _first_writable()


@functools.cache
def _first_writable() -> Path | None:
    for folder in _user_folders():
        with suppress(OSError, failing_to=f"keep the kernel cache in {folder}"):
            for each in (*reversed(folder.parents), folder):
                if not each.is_dir():  # With `parents`, the umask would decide their mode.
                    each.mkdir(mode=0o700, exist_ok=True)
            if not _is_trusted(folder):
                raise PermissionError("other users may write to the folder, or replace it")
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    _log.info("No folder can keep the kernel cache, so later runs will start without one.")
    return None


@functools.cache
def _readable_folders() -> list[Path]:
    """The folders to search: the install's, then the user's up to the first writable one.

    The user's earlier folders are included because a read-only cache is still useful.
    """
    folders, last = [INSTALL_FOLDER], _first_writable()
    for folder in _user_folders():
        with suppress(OSError):
            if _is_trusted(folder):
                folders.append(folder)
        if folder == last:
            break
    return folders


def _user_folders() -> Iterator[Path]:
    """The candidates for the user's own cache, in order of preference.

    They are absolute, since the background compile runs in another folder.
    """
    for variable in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"):
        if os.environ.get(variable):
            yield Path(os.path.realpath(os.environ[variable]), "streamcit")
    home = os.path.expanduser("~")
    if os.path.isabs(home):
        yield Path(os.path.realpath(f"{home}/.cache"), "streamcit")
    with suppress(FileNotFoundError):
        yield Path(os.path.realpath(tempfile.gettempdir()), f"streamcit-kernels-{_user_id()}")


def _user_id() -> int:
    return os.getuid() if hasattr(os, "getuid") else 0


def _is_trusted(folder: Path) -> bool:
    """Whether only the user and root can change the folder's files, or put another in its place.

    Cached code is executed, so nobody else may be able to put files there.
    """

    def is_private(path: Path) -> bool:
        status = path.lstat()
        is_open = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        # In a parent with the sticky bit, such as /tmp, only its owner can rename an entry.
        is_sticky = path != folder and status.st_mode & stat.S_ISVTX
        return status.st_uid in (0, _user_id()) and bool(is_sticky or not is_open)

    return os.name == "nt" or all(map(is_private, (folder, *folder.parents)))
