"""Files on web servers, which need not take HEAD, give ranges or say how long a file is."""

import re
from email.utils import parsedate_to_datetime
from typing import Any

from streamcit.common.logs import suppress


def look_up(filesystem: Any, url: str) -> dict[str, Any]:
    """fsspec's own look-up calls every failure a missing file, and cannot tell if ranges work."""
    from fsspec.asyn import sync

    response = sync(filesystem.loop, _first_byte, filesystem, url)
    status, headers = response.status, response.headers
    if status in (404, 410):
        raise FileNotFoundError(url)
    if status in (401, 403):
        raise PermissionError(f"{status} {response.reason}")
    if status >= 400 and status != 416:  # That says that the file has no first byte.
        raise OSError(f"{status} {response.reason}")
    is_encoded = headers.get("Content-Encoding", "identity") != "identity"
    total = re.search(r"/(\d+)$", headers.get("Content-Range", ""))
    has_ranges = status == 206 and total is not None and not is_encoded
    size = 0 if status == 416 else int(total[1]) if total else response.content_length
    # A file of unknown length must not pass for an empty one.
    info = {"type": "file", "size": 1 if size is None else size, "is_seekable": has_ranges}
    with suppress(KeyError, ValueError):
        info["modified"] = parsedate_to_datetime(headers["Last-Modified"])
    return info | {"ETag": headers.get("ETag")}


async def _first_byte(filesystem: Any, url: str) -> Any:
    options = dict(filesystem.kwargs)
    headers = {**options.pop("headers", {}), "Range": "bytes=0-0", "Accept-Encoding": "identity"}
    session = await filesystem.set_session()
    async with session.get(filesystem.encode_url(url), headers=headers, **options) as response:
        return response
