"""Parse and normalise paths and URLs."""

import os
import re
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from streamcit.common.logs import suppress
from streamcit.common.safe_text import WEB_URL, public
from streamcit.errors import UsageError

_GLOB = re.compile(r"[*?\[]")


class Member(NamedTuple):
    """A path inside an archive, as in zip://logs/*.csv::archive.zip."""

    protocol: str
    path: str
    archive: str

    def __str__(self) -> str:
        return f"{self.protocol}://{self.path}::{self.archive}"


def is_remote(url: str) -> bool:
    return not url.startswith("/") and bool(re.match(r"[A-Za-z][\w+.-]+(://|::)", url))


def is_web(url: str) -> bool:
    return url[:8].lower().startswith(("http://", "https://"))


def is_chain(url: str) -> bool:
    """Whether `::` joins several URLs here, as in simplecache::s3://logs/a.csv."""
    return bool(re.search(r"^\w+::|::[A-Za-z][\w+.-]+://", url) or as_member(url))


def as_member(url: str) -> Member | None:
    found = re.fullmatch(r"(zip|tar|libarchive)(?:://(.*?))?::(.+)", url, re.DOTALL)
    return Member(found[1], (found[2] or "").strip("/"), found[3]) if found else None


def normalise(location: str | os.PathLike[str]) -> str:
    """Return a location's canonical spelling. Links are resolved only in a path with `..`."""
    url = os.fspath(location)
    if not url:
        raise UsageError("A source or state is an empty string. Give a path or URL.")
    if member := as_member(url):
        return str(member._replace(archive=normalise(member.archive)))
    if re.match(r"(file|local)://", url):
        url = url.split("://", 1)[1]
        url = url if os.path.exists(url) else unquote(url)
    if not is_remote(url):
        _check_is_path(url)
        path = os.path.expanduser(url)
        # Only the file system knows where "link/.." leads.
        return os.path.realpath(path) if ".." in path.split(os.sep) else os.path.abspath(path)
    if is_web(url):
        try:
            if urlsplit(url).query:
                return url
        except ValueError as error:
            raise UsageError(f"Cannot read the URL {public(url)}: {error}.") from None
    return re.sub(r"^s3[an]?://", "s3://", url, flags=re.IGNORECASE).rstrip("/")


def _check_is_path(path: str) -> None:
    with suppress(UnicodeEncodeError):
        if b"\0" not in os.fsencode(path):
            return
    raise UsageError(f"The path {path!r} holds a character that no file's name can have.")


def path_of(url: str) -> str:
    """Return the URL as a path that ends with the file's name.

    A web URL loses its query, and zip://a.csv::logs.zip becomes logs.zip/a.csv.
    """
    if url.startswith("/"):
        return url
    if member := as_member(url):
        return f"{path_of(member.archive)}/{member.path}"
    return re.split("[?#]", url, maxsplit=1)[0] if WEB_URL.search(url) else url


def glob_root(url: str) -> str | None:
    """Return the folder above a pattern's first wildcard, or None if there is no wildcard."""
    path = path_of(url)
    # The search skips the host, since the brackets of an IPv6 address are not a wildcard.
    found = _GLOB.search(path, len(urlsplit(url).netloc) + len("http://") if is_web(url) else 0)
    return path[: path.rfind("/", 0, found.start())] if found else None


def has_wildcard(name: str) -> bool:
    return bool(_GLOB.search(name))
