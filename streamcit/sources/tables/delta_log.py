"""Copy the part of a Delta log that decides the current snapshot to a local folder.

The deltalake package has its own storage clients, which find credentials and handle outages
differently from ours. So we fetch the log like any other file, and give deltalake a local copy.
"""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow.parquet as pq

from streamcit.common.threads import concurrently
from streamcit.sources.fs.storage import Storage
from streamcit.sources.tables.logs import fetch, with_known_types

_COMMIT = re.compile(r"(\d{20})\.json")
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10})|\.[\w-]+)?\.(?:parquet|json)")
_SIDECARS = "_sidecars"
_BLOCK_BYTES = 4 << 20
_TYPE_FEATURES = re.compile("variant|geospatial")  # They only allow columns of a type.


class LogCopy:
    def __init__(self, log: str, folder: Path, storage: Storage) -> None:
        """Copy the newest complete checkpoint, and the commits since that checkpoint."""
        self._folder, self._storage = folder, storage
        self._files = files = {f.url[len(log) + 1 :]: f for f in storage.of(log).files_under(log)}
        # A writer that fails can leave a checkpoint of zero bytes.
        checkpoints = [
            m for name in files if (m := _CHECKPOINT.fullmatch(name)) and files[name].size
        ]
        parts = Counter(found.groups() for found in checkpoints)
        whole = [version for (version, of), present in parts.items() if present >= int(of or 1)]
        start = max(whole, default="")
        self._checkpoint = [found[0] for found in checkpoints if found[1] == start]
        self._commits = sorted(name for name in files if _COMMIT.fullmatch(name) and name >= start)
        (folder / _SIDECARS).mkdir(parents=True)
        concurrently(self._copy, self._checkpoint + self._commits)

    def add_sidecars(self) -> None:
        paths = (unquote(each["path"]) for each in self._actions("sidecar", self._checkpoint))
        names = {f"{_SIDECARS}/{path.rpartition('/')[2]}" for path in paths}
        concurrently(self._copy, list(names & self._files.keys()))

    def hide_opaque_types(self) -> None:
        """Add a commit to the copy that makes variant and geometry columns binary."""
        newest_first = [*reversed(self._commits), *self._checkpoint]
        protocol = next(self._actions("protocol", newest_first), {})
        if not any(map(_TYPE_FEATURES.match, protocol.get("readerFeatures") or ())):
            return
        for key in ("readerFeatures", "writerFeatures"):
            protocol[key] = [name for name in protocol[key] if not _TYPE_FEATURES.match(name)]
        metadata = next(self._actions("metaData", newest_first))
        metadata["schemaString"] = json.dumps(
            with_known_types(json.loads(metadata["schemaString"]))
        )
        actions = {"protocol": protocol}, {"metaData": metadata}
        version = max(int(name[:20]) for name in newest_first) + 1
        (self._folder / f"{version:020}.json").write_text("\n".join(map(json.dumps, actions)))

    def _copy(self, name: str) -> None:
        file = self._files[name]
        with open(self._folder / name, "wb") as stream:
            for at in range(0, file.size, _BLOCK_BYTES):
                stream.write(fetch(self._storage, file, at, at + _BLOCK_BYTES))

    def _actions(self, kind: str, names: Iterable[str]) -> Iterator[dict[str, Any]]:
        """The actions of one kind in these files of the copy."""
        for path in (self._folder / name for name in names):
            if path.suffix == ".json":
                lines = (line for line in path.read_bytes().splitlines() if kind.encode() in line)
                yield from filter(None, (json.loads(line).get(kind) for line in lines))
            elif kind in (parquet := pq.ParquetFile(path)).schema_arrow.names:
                yield from parquet.read([kind])[kind].drop_null().to_pylist(maps_as_pydicts="lossy")
