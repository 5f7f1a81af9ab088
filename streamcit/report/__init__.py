"""Write a result as one self-contained HTML page. `page.py` lays it out, and `charts.py` draws."""

import importlib.util
import os
from pathlib import Path
from typing import TYPE_CHECKING

from streamcit.errors import StorageError, UsageError

if TYPE_CHECKING:
    from streamcit.api import Screening
    from streamcit.result import Result


def check_report_path(path: str | os.PathLike[str]) -> None:
    """Raise UsageError for a bad path or a missing matplotlib, so that no long test is wasted."""
    if importlib.util.find_spec("matplotlib") is None:
        raise UsageError(
            "A report needs the 'report' extra of streamcit, or: pip install matplotlib."
        )
    target = Path(path)
    if target.suffix.lower() not in (".html", ".htm") or target.is_dir():
        raise UsageError(f"A report is a file whose name ends in .html, unlike {target}.")
    if not target.absolute().parent.is_dir():
        raise UsageError(f"The folder for the report {target} does not exist.")


def write_report(result: "Result | Screening", path: str | os.PathLike[str]) -> None:
    """Write a result as one HTML page, which loads nothing from elsewhere and has no scripts.

    Parameters
    ----------
    result : Result, Screening or GraphCheck
        The result of a test, a screen, a graph's check or a state.
    path : str or path-like
        A local file whose name ends in .html. An existing file is replaced atomically.

    Returns
    -------
    None

    Raises
    ------
    UsageError
        If the name or the folder is wrong, or matplotlib is not installed.
    StorageError
        If the file cannot be written.

    Examples
    --------
    >>> import pathlib, tempfile, streamcit
    >>> result = streamcit.ci_test_table([[900, 100], [850, 150]])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     streamcit.write_report(result, page := pathlib.Path(folder, "report.html"))
    ...     "a lift of 50%" in page.read_text(encoding="utf-8")
    True
    """
    check_report_path(path)
    from streamcit.report.page import page

    target = Path(path)
    unfinished = target.with_name(f".{target.name}.{os.getpid()}.tmp")
    try:
        unfinished.write_text(page(result), encoding="utf-8")
        # The rename is atomic, because `watch` rewrites a page that someone may be reading.
        unfinished.replace(target)
    except OSError as error:
        unfinished.unlink(missing_ok=True)
        raise StorageError(f"Cannot write the report {target}: {error.strerror}.") from error
