"""What names say: which files hold data, and which may hold the same data."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable

from streamcit.messages import Code, Text

PARQUET_NAME = re.compile(r"\.(parquet|parq|pq|pqt)$", re.IGNORECASE)
_HIDDEN_PART = re.compile(r"/(\.|_[^/=]*(/|$))")
_UNFINISHED = re.compile(
    r"(\.(crc|tmp|temp|inprogress|part|partial|_copying_)|~|_\$folder\$)$", re.IGNORECASE
)
_NOT_DATA = re.compile(
    r"^(readme|license|thumbs\.db|desktop\.ini)|"
    r"\.(md|rst|html?|pdf|png|jpe?g|svg|ya?ml|toml|py|ipynb|sql|sh|bak|lock|md5|sha\d+|manifest"
    r"|metadata|checksum)$",
    re.IGNORECASE,
)
_MANIFEST = re.compile(r"(manifest(\.csv|\.json)?|/symlink\.txt)$", re.IGNORECASE)
_MANIFEST_START = re.compile(
    rb'\s*(\Z|s3[an]?://|\{\s*"(entries|fileLocations|sourceBucket|assemblyId|schema)"\s*:)'
)
_FORMAT_SUFFIXES = re.compile(
    r"(\.(csv|tsv|txt|jsonl?|ndjson|parquet|parq|pq|orc|arrows?|feather|ipc"
    r"|gz|gzip|bz2|xz|lzma|lz4|zstd?|zip|snappy))+$",
    re.IGNORECASE,
)


def has_hidden_part(path: str) -> bool:
    """As in Spark, a name that starts with _ is hidden unless it is a partition."""
    return bool(_HIDDEN_PART.search(path))


def is_parquet(path: str) -> bool:
    return path.endswith(".parquet") or bool(PARQUET_NAME.search(path[-8:]))


def data_among(paths: Iterable[str], skips_txt: bool = True) -> tuple[set[str], list[str]]:
    """The paths that hold data, and the others that deserve a word. Each starts with a slash.

    With `skips_txt`, a .txt file beside Parquet is a note.
    """
    visible = [p for p in paths if not (("/_" in p or "/." in p) and has_hidden_part(p))]
    data = {path for path in visible if is_parquet(path)}
    has_parquet, skipped = skips_txt and bool(data), []
    for path in (path for path in visible if path not in data):
        name = path[path.rfind("/") + 1 :]
        if _NOT_DATA.search(name) or (has_parquet and name.lower().endswith(".txt")):
            skipped.append(path)
        elif not _UNFINISHED.search(name):
            data.add(path)
    return data, skipped


def may_be_manifest(path: str) -> bool:
    return not is_parquet(path) and bool(_MANIFEST.search(path[-20:]))


def is_manifest(head: bytes) -> bool:
    """Whether these first bytes list files, as Athena, Redshift and S3 Inventory do."""
    return bool(_MANIFEST_START.match(head))


def warnings(data: Collection[str], skipped: Collection[str], root: str = "") -> dict[Code, Text]:
    """What the user should know of these paths."""
    found: dict[Code, Text] = {}
    if skipped:
        more = f" and {len(skipped) - 1:,} more" if len(skipped) > 1 else ""
        found["skipped_files"] = (
            f"Skipped as not data: {root}{min(skipped)}{more}. To read one, name it alone."
        )
    by_stem = defaultdict(list)
    for path in data:
        stem = path.removesuffix(".parquet")
        if (cut := stem.find(".", stem.rfind("/"))) > 0:
            stem = stem[:cut] + _FORMAT_SUFFIXES.sub("", stem[cut:])
        by_stem[stem].append(path)
    if twins := [sorted(paths) for paths in by_stem.values() if len(paths) > 1]:
        first, second, *_ = min(twins)
        more = f", as do {len(twins) - 1:,} more sets of files" if len(twins) > 1 else ""
        found["twin_files"] = (
            f"{root}{first} and {root}{second} share a name{more}. If they hold the same rows, "
            "those count twice: choose one kind with a glob, such as '*.gz'."
        )
    return found
