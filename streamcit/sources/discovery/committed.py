"""Find the files that Spark's streaming sink or Databricks has not committed.

These writers create each file under its final name, and list the valid files in a log. Only that
log tells the output of a failed or repeated task from valid data.
"""

import json
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from typing import Any

from streamcit.common.threads import concurrently
from streamcit.errors import DataError
from streamcit.sources.fs.storage import Storage

SPARK_LOG = "_spark_metadata"
_SPARK_BATCH = re.compile(r"(\d+)(\.compact)?")
_TRANSACTION = re.compile(r"-tid-(\d+)-")
_MARKER = re.compile(r"_(started|committed)_(\w+)")


def is_marker(url: str) -> bool:
    """Whether a file is one of Databricks' `_started_*` and `_committed_*` transaction markers."""
    return bool(_MARKER.fullmatch(url, url.rfind("/") + 1))


def outside_spark_log(sink: str, urls: Collection[str], storage: Storage) -> set[str]:
    """Return the files of a streaming sink that no batch in its log has committed."""
    filesystem = storage.of(sink)
    names = filter(None, map(_SPARK_BATCH.fullmatch, filesystem.names_in(f"{sink}/{SPARK_LOG}")))
    batches = sorted((int(found[1]), bool(found[2]), found[0]) for found in names)
    # A compacted batch repeats all the earlier ones.
    first = max((k for k, (_, is_compact, _) in enumerate(batches) if is_compact), default=0)
    logs = [f"{sink}/{SPARK_LOG}/{name}" for *_, name in batches[first:]]
    valid: set[str] = set()
    for log, data in zip(logs, concurrently(filesystem.read_if_present, logs), strict=True):
        for entry in _json_objects(log, data.splitlines()[1:]):
            # The log's absolute paths are wrong after a copy or move. File names hold a UUID, so
            # they are enough to identify the files.
            name = str(entry.get("path")).rpartition("/")[2]
            (valid.discard if entry.get("action") == "delete" else valid.add)(name)
    return {url for url in urls if url.startswith(sink + "/") and _name(url) not in valid}


def outside_transactions(
    urls: Collection[str], marked_folders: Collection[str], storage: Storage
) -> set[str]:
    """Return the files that Databricks has not committed, or has since replaced."""
    by_folder = defaultdict(list)
    for url in urls:
        if "-tid-" in url or (marked_folders and url.rpartition("/")[0] in marked_folders):
            by_folder[url.rpartition("/")[0]].append(url)
    found = concurrently(lambda pair: _invalid_in(*pair, storage), list(by_folder.items()))
    return {url for own in found for url in own}


def _invalid_in(folder: str, urls: list[str], storage: Storage) -> list[str]:
    filesystem = storage.of(folder)
    markers = list(filter(None, map(_MARKER.fullmatch, filesystem.names_in(folder))))
    commits = [f"{folder}/{marker[0]}" for marker in markers if marker[1] == "committed"]
    added, removed = set[str](), set[str]()
    for commit in commits:
        for entry in _json_objects(commit, [filesystem.read_if_present(commit)]):
            added.update(map(str, entry.get("added") or ()))
            removed.update(map(str, entry.get("removed") or ()))
    # Vacuuming removes the markers of old transactions, so a file without markers is valid.
    marked_transactions = {marker[2] for marker in markers}

    def is_valid(name: str) -> bool:
        if found := _TRANSACTION.search(name):
            return name in added or found[1] not in marked_transactions
        return name in added or not (added and name.startswith("part-"))

    return [url for url in urls if _name(url) in removed or not is_valid(_name(url))]


def _json_objects(url: str, texts: Iterable[bytes]) -> Iterator[dict[str, Any]]:
    for text in filter(bytes.strip, texts):
        try:
            entry = json.loads(text)
        except ValueError:
            entry = None
        if not isinstance(entry, dict):
            raise DataError(f"{url} should list the files that were committed, but is damaged.")
        yield entry


def _name(url: str) -> str:
    return url.rpartition("/")[2]
