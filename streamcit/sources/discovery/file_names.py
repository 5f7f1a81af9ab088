"""Judge files by their names: which ones hold data, and which may be copies of each other."""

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
    """Whether a name in the path starts with a dot, or with _ and is not a partition.

    This is Spark's rule.
    """
    return bool(_HIDDEN_PART.search(path))


def is_parquet(path: str) -> bool:
    return path.endswith(".parquet") or bool(PARQUET_NAME.search(path[-8:]))


def data_among(paths: Iterable[str], skips_txt: bool = True) -> tuple[set[str], list[str]]:
    """Return the paths that hold data, and the skipped paths that deserve a warning.

    Every path starts with a slash. Hidden and unfinished files are in neither result. With
    `skips_txt`, a .txt file beside Parquet files is taken for documentation.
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
    """Whether these first bytes are those of a manifest from Athena, Redshift or S3 Inventory."""
    return bool(_MANIFEST_START.match(head))


def warnings(data: Collection[str], skipped: Collection[str], root: str = "") -> dict[Code, Text]:
    """Warn about skipped files, and about files whose names differ only by a format's suffix."""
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
    if same_stem := [sorted(paths) for paths in by_stem.values() if len(paths) > 1]:
        first, second, *_ = min(same_stem)
        more = f", as do {len(same_stem) - 1:,} more sets of files" if len(same_stem) > 1 else ""
        found["twin_files"] = (
            f"{root}{first} and {root}{second} share a name{more}. If they hold the same rows, "
            "those count twice: choose one kind with a glob, such as '*.gz'."
        )
    return found
