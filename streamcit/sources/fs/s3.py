"""List S3 a page at a time. s3fs starts again from the first page when any one fails."""

import fnmatch
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

from streamcit.sources.fs.urls import has_wildcard

Item = TypeVar("Item")
Output = TypeVar("Output")
Call = Callable[[str, Callable[[Any, str], Any]], Any]  # Storage.call, which retries

_SCHEME = "s3://"
_AT_ONCE = 16


class Level(NamedTuple):
    files: dict[str, dict[str, Any]]  # what S3 says of each URL
    folders: list[str]


def is_s3(url: str) -> bool:
    return url.startswith(_SCHEME) and "::" not in url


def listed(call: Call, folder: str, is_deep: bool, start: str = "") -> Level:
    """What is in a folder, or anywhere below it, under names that have this start."""
    bucket, _, key = folder.removeprefix(_SCHEME).partition("/")
    request = {"Bucket": bucket, "Prefix": f"{key}/{start}" if key else start}
    request |= {} if is_deep else {"Delimiter": "/"}
    level, root = Level({}, []), f"{_SCHEME}{bucket}/"
    while True:
        page = call(folder, lambda fs, _: fs.call_s3("list_objects_v2", **request, **fs.req_kw))
        for info in page.get("Contents", ()):
            if not info["Key"].endswith("/"):
                level.files[root + info["Key"]] = {**info, "size": info["Size"]}
        level.folders.extend(root + each["Prefix"][:-1] for each in page.get("CommonPrefixes", ()))
        if not page.get("IsTruncated"):
            return level
        request["ContinuationToken"] = page["NextContinuationToken"]


def matched(call: Call, root: str, pattern: str) -> Level:
    """What a glob below a folder matches. Only the folders that may hold matches are listed."""
    step, _, rest = pattern.partition("/")
    if "**" in step:
        from fsspec.utils import glob_translate

        files, regex = listed(call, root, True).files, re.compile(glob_translate(pattern))
        folders = {folder for url in files for folder in _folders_between(root, url)}
        return Level(
            {url: info for url, info in files.items() if regex.match(url[len(root) + 1 :])},
            [url for url in folders if regex.match(url[len(root) + 1 :])],
        )
    if rest and not has_wildcard(step):
        return matched(call, f"{root}/{step}", rest)
    level = listed(call, root, False, re.split(r"[*?\[]", step)[0])
    fitting = {
        url
        for url in (*level.files, *level.folders)
        if fnmatch.fnmatchcase(url[len(root) + 1 :], step)
    }
    folders_in = [url for url in level.folders if url in fitting]
    if not rest:
        return Level({url: info for url, info in level.files.items() if url in fitting}, folders_in)
    below = together(lambda folder: matched(call, folder, rest), folders_in)
    return Level(
        {url: info for each in below for url, info in each.files.items()},
        [url for each in below for url in each.folders],
    )


def together(function: Callable[[Item], Output], items: list[Item]) -> list[Output]:
    """Requests that wait on the network, several at once. After a failure no more are begun."""
    failures: list[BaseException] = []

    def attempt(item: Item) -> Output:
        if failures:
            raise failures[0]
        try:
            return function(item)
        except BaseException as error:
            failures.append(error)
            raise

    if len(items) < 2:
        return list(map(function, items))
    with ThreadPoolExecutor(_AT_ONCE, "streamcit-list") as pool:
        return list(pool.map(attempt, items))


def _folders_between(root: str, url: str) -> Iterator[str]:
    while len(url := url.rpartition("/")[0]) > len(root):
        yield url
