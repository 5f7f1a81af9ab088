"""The file system of S3.

Listings are requested here a page at a time, since s3fs starts again from the first page when any
page fails. Every GET names the version that was listed, so a replaced file is an error without a
further request.
"""

import fnmatch
import os
import re
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from streamcit.common.logs import suppress
from streamcit.common.threads import concurrently
from streamcit.sources.fs import remote
from streamcit.sources.fs.base import Children
from streamcit.sources.fs.failures import changed_file, s3_code
from streamcit.sources.fs.file import File, remote_file
from streamcit.sources.fs.remote_file import Range
from streamcit.sources.fs.urls import glob_root, has_wildcard

_SCHEME = "s3://"
_DIRECTORY_BUCKETS = ("-x-s3", "-xa-s3")  # the endings of their names
_STALE_KEYS = ("ExpiredToken", "InvalidToken", "TokenRefreshRequired", "InvalidAccessKeyId")

# Our own cache of clients, by process and options. Unlike fsspec's, it can drop a single client,
# and shares none with the user's own code.
_clients: dict[tuple[int, str], Any] = {}
_clients_lock = threading.Lock()
os.register_at_fork(
    before=_clients_lock.acquire,
    after_in_parent=_clients_lock.release,
    after_in_child=_clients_lock.release,
)


def is_s3(url: str) -> bool:
    return url.startswith(_SCHEME)


class S3FileSystem(remote.RemoteFileSystem):
    is_shared = True

    def client_options(self, url: str) -> dict[str, Any]:
        options = super().client_options(url)
        options["config_kwargs"] = {
            "retries": {"mode": "standard", "total_max_attempts": 1},
            "max_pool_connections": 128,
            "connect_timeout": remote.CONNECT_SECONDS,
            "read_timeout": remote.SILENCE_SECONDS,
            **options.get("config_kwargs", {}),
        }
        return options

    def client(self, url: str) -> tuple[Any, str]:
        with _clients_lock:
            if (key := self._client_key()) not in _clients:
                own = S3FileSystem({**self._options, "skip_instance_cache": True})
                _clients[key] = remote.RemoteFileSystem.client(own, url)[0]
                _clients[key].retries = 1  # `call` retries too, and the numbers would multiply.
            return _clients[key], url.removeprefix(_SCHEME)

    def _client_key(self) -> tuple[int, str]:
        return os.getpid(), repr((self.client_options(_SCHEME), os.environ.get("AWS_ENDPOINT_URL")))

    def _renews_client(self, error: Exception, attempt: int) -> bool:
        """A client keeps its first keys, even if their file has been renewed since."""
        if attempt or s3_code(error) not in _STALE_KEYS:
            return False
        with _clients_lock:
            _clients.pop(self._client_key(), None)
        return True

    def _info(self, client: Any, path: str) -> Mapping[str, Any]:
        """One HEAD. For an absent key s3fs would also list, which our callers do themselves."""
        if "/" not in path:
            return {"type": "directory"}
        try:
            found = client.call_s3("head_object", **_object(client, path))
        except OSError as denial:
            if s3_code(denial) not in ("400", "403"):
                raise
            # Keys that may list a prefix are not always allowed to look it up. Also, a refused
            # listing says whether the keys themselves are wrong, which a HEAD does not.
            bucket, key, _ = client.split_path(path)
            request = {"Bucket": bucket, "Prefix": f"{key}/", "MaxKeys": 1, **client.req_kw}
            try:
                if client.call_s3("list_objects_v2", **request).get("Contents"):
                    return {"type": "directory"}
            except PermissionError as refusal:
                is_like_a_folder = "." not in key.rpartition("/")[2]
                if is_like_a_folder or s3_code(refusal) != "AccessDenied":
                    raise
            raise denial
        return {**found, "type": "file", "size": found["ContentLength"]}

    def _get_ranges(
        self, client: Any, path: str, file: File, ranges: Sequence[Range]
    ) -> list[bytes | BaseException]:
        import asyncio

        from fsspec.asyn import sync

        async def all_ranges() -> list[bytes | BaseException]:
            requests = (_get(client, path, file, span) for span in ranges)
            return await asyncio.gather(*requests, return_exceptions=True)

        return sync(client.loop, all_ranges)

    def _check_unchanged(self, file: File, may_grow: bool) -> None:
        """Nothing to do: every GET was conditional."""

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
        start = "" if bucket.endswith(_DIRECTORY_BUCKETS) else start  # They refuse such prefixes.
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
                    return _without_markers(found, folder)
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


def _object(client: Any, path: str) -> dict[str, str]:
    bucket, key, version = client.split_path(path)
    return {"Bucket": bucket, "Key": key, **client.req_kw} | (
        {"VersionId": version} if version else {}
    )


async def _get(client: Any, path: str, file: File, span: Range) -> bytes:
    request = {"Range": f"bytes={span[0]}-{span[1] - 1}", "IfMatch": f'"{file.version}"'}
    try:
        response = await client._call_s3("get_object", **_object(client, path), **request)
    except OSError as error:
        is_removed = isinstance(error, FileNotFoundError)
        if is_removed or s3_code(error) in ("PreconditionFailed", "412", "InvalidRange"):
            raise changed_file(file.url, is_removed) from None
        raise
    try:
        if response.get("ETag", file.version).strip('"') != file.version:
            raise changed_file(file.url, is_removed=False)  # Some servers ignore the condition.
        return await response["Body"].read()
    finally:
        response["Body"].close()


def _without_markers(listed: Children, root: str) -> Children:
    """Some tools mark a folder with an empty object of the same name."""
    if all(file.size for file in listed.files):
        return listed
    folders = {
        *listed.folders,
        *(f for file in listed.files for f in _folders_between(root, file.url)),
    }
    return listed._replace(files=[f for f in listed.files if f.size or f.url not in folders])


def _filtered(listed: Children, root: str, is_match: Callable[[str], object]) -> Children:
    """Keep the files and folders whose path, relative to `root`, is a match."""
    return Children(
        [file for file in listed.files if is_match(file.url[len(root) + 1 :])],
        [url for url in listed.folders if is_match(url[len(root) + 1 :])],
    )


def _folders_between(root: str, url: str) -> Iterator[str]:
    while len(url := url.rpartition("/")[0]) > len(root):
        yield url
