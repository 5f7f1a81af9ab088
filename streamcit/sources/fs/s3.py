"""The file system of S3.

Listings are requested here a page at a time, since s3fs starts again from the first page when any
page fails.
"""

import fnmatch
import re
from collections.abc import Callable, Iterator
from typing import Any

from streamcit.common.logs import suppress
from streamcit.common.threads import concurrently
from streamcit.sources.fs import remote
from streamcit.sources.fs.base import Children
from streamcit.sources.fs.file import File, remote_file
from streamcit.sources.fs.urls import glob_root, has_wildcard

_SCHEME = "s3://"


def is_s3(url: str) -> bool:
    return url.startswith(_SCHEME) and "::" not in url


class S3FileSystem(remote.RemoteFileSystem):
    is_shared = True

    def client_options(self, url: str) -> dict[str, Any]:
        options = super().client_options(url)
        options["config_kwargs"] = {
            "retries": {"mode": "standard", "total_max_attempts": 1},
            "max_pool_connections": 64,
            "connect_timeout": remote.CONNECT_SECONDS,
            "read_timeout": remote.SILENCE_SECONDS,
            **options.get("config_kwargs", {}),
        }
        return options

    def client(self, url: str) -> tuple[Any, str]:
        client, path = super().client(url)
        client.retries = 1  # `call` retries too, and the two numbers would multiply.
        return client, path

    def check_reachable(self, url: str) -> None:
        """Nothing to do: every request has a timeout."""

    def children(self, folder: str) -> Children:
        return self._list(folder, is_recursive=False)

    def files_under(self, folder: str, enter: Callable[[str], bool] = lambda _: True) -> list[File]:
        return self._list(folder, is_recursive=True).files

    def matches(self, pattern: str) -> Children:
        root = glob_root(pattern) or ""
        if root.count("/") < 2:  # The wildcard is in the bucket's name.
            return super().matches(pattern)
        return self._glob_below(root, pattern[len(root) + 1 :])

    def _list(self, folder: str, is_recursive: bool, start: str = "") -> Children:
        """List a folder, or everything below it. Only names that begin with `start` are listed."""
        bucket, _, key = folder.removeprefix(_SCHEME).partition("/")
        request = {"Bucket": bucket, "Prefix": f"{key}/{start}" if key else start}
        if not is_recursive:
            request["Delimiter"] = "/"
        found, root = Children([], []), f"{_SCHEME}{bucket}/"

        def next_page(client: Any, _: str) -> dict[str, Any]:
            return client.call_s3("list_objects_v2", **request, **client.req_kw)

        with suppress(FileNotFoundError):
            while True:
                page = self.call(folder, next_page)
                found.files.extend(
                    remote_file(root + info["Key"], {**info, "size": info["Size"]})
                    for info in page.get("Contents", ())
                    if not info["Key"].endswith("/")
                )
                prefixes = page.get("CommonPrefixes", ())
                found.folders.extend(root + each["Prefix"][:-1] for each in prefixes)
                if not page.get("IsTruncated"):
                    return found
                request["ContinuationToken"] = page["NextContinuationToken"]
        return Children([], [])

    def _glob_below(self, root: str, pattern: str) -> Children:
        """Match a glob relative to `root`, listing only the folders that may hold a match."""
        step, _, rest = pattern.partition("/")
        if "**" in step:
            from fsspec.utils import glob_translate

            files = self.files_under(root)
            folders = {folder for file in files for folder in _folders_between(root, file.url)}
            regex = re.compile(glob_translate(pattern))
            return _filtered(Children(files, list(folders)), root, regex.match)
        if rest and not has_wildcard(step):
            return self._glob_below(f"{root}/{step}", rest)
        listed = self._list(root, is_recursive=False, start=re.split(r"[*?\[]", step)[0])
        found = _filtered(listed, root, lambda name: fnmatch.fnmatchcase(name, step))
        if not rest:
            return found
        below = concurrently(lambda folder: self._glob_below(folder, rest), found.folders)
        return Children(
            [file for each in below for file in each.files],
            [url for each in below for url in each.folders],
        )


def _filtered(listed: Children, root: str, is_match: Callable[[str], object]) -> Children:
    """Keep the files and folders whose path, relative to `root`, is a match."""
    return Children(
        [file for file in listed.files if is_match(file.url[len(root) + 1 :])],
        [url for url in listed.folders if is_match(url[len(root) + 1 :])],
    )


def _folders_between(root: str, url: str) -> Iterator[str]:
    while len(url := url.rpartition("/")[0]) > len(root):
        yield url
