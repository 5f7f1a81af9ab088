"""The file system of web servers, which may not support HEAD, ranges or Content-Length."""

import re
from email.utils import parsedate_to_datetime
from typing import Any

from streamcit.common.logs import suppress
from streamcit.sources.fs import remote
from streamcit.sources.fs.base import Children
from streamcit.sources.fs.file import File


class WebFileSystem(remote.RemoteFileSystem):
    has_folders = False

    def client_options(self, url: str) -> dict[str, Any]:
        from aiohttp import ClientTimeout

        options = super().client_options(url)
        # aiohttp's default ends any download after five minutes, and waits that long for a reply.
        timeout = ClientTimeout(
            sock_connect=remote.CONNECT_SECONDS, sock_read=remote.SILENCE_SECONDS
        )
        options["client_kwargs"] = {"timeout": timeout, **options.get("client_kwargs", {})}
        # A URL that is already percent-encoded must be sent unchanged, or its signature would fail.
        options.setdefault("encoded", bool(re.fullmatch(r"[!-~]*%[!-~]*", url)))
        return options

    def check_reachable(self, url: str) -> None:
        """Nothing to do: every request has a timeout."""

    def _info(self, client: Any, path: str) -> dict[str, Any]:
        """Look up a file by requesting its first byte.

        fsspec's `info` reports every failure as a missing file, and cannot tell whether the server
        supports ranges.
        """
        from fsspec.asyn import sync

        response = sync(client.loop, _first_byte, client, path)
        status, headers = response.status, response.headers
        if status in (404, 410):
            raise FileNotFoundError(path)
        if status in (401, 403):
            raise PermissionError(f"{status} {response.reason}")
        if status >= 400 and status != 416:  # 416 means no first byte, so the file is empty.
            raise OSError(f"{status} {response.reason}")
        is_encoded = headers.get("Content-Encoding", "identity") != "identity"
        total = re.search(r"/(\d+)$", headers.get("Content-Range", ""))
        has_ranges = status == 206 and total is not None and not is_encoded
        if status == 416:
            size = 0
        elif total:
            size = int(total[1])
        else:
            size = response.content_length
        # A file of unknown length must not be skipped as empty.
        info = {"type": "file", "size": 1 if size is None else size, "is_seekable": has_ranges}
        with suppress(KeyError, ValueError):
            info["modified"] = parsedate_to_datetime(headers["Last-Modified"])
        return info | {"ETag": headers.get("ETag")}

    def matches(self, pattern: str) -> Children:
        """Match the links of an index page, and look up each match for its size and version."""
        names = [url for url, info in self._glob(pattern).items() if info["type"] == "file"]
        return Children(list(filter(None, map(self.stat, names))), [])

    def may_get_files(self, url: str) -> bool:
        return False

    def open(self, file: File) -> Any:
        return super().open(file) if file.is_seekable else self._open_sequential(file, block_size=0)


async def _first_byte(client: Any, url: str) -> Any:
    options = dict(client.kwargs)
    headers = {**options.pop("headers", {}), "Range": "bytes=0-0", "Accept-Encoding": "identity"}
    session = await client.set_session()
    async with session.get(client.encode_url(url), headers=headers, **options) as response:
        return response
