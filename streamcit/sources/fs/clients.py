"""Settings and workarounds for fsspec's clients: timeouts, and no stale listings."""

import re
from collections.abc import Mapping
from typing import Any

from streamcit.sources.fs import s3, urls
from streamcit.sources.fs.urls import is_remote

_CONNECT_SECONDS = 5
SILENCE_SECONDS = 12
# These take the option. Others would pass it on to a client that does not.
_LISTING_CACHES = ("s3://", "gs://", "gcs://", "az://", "abfs://", "abfss://")


def with_defaults(url: str, given: Mapping[str, Any]) -> dict[str, Any]:
    options = dict(given)
    if member := urls.as_member(url):
        # fsspec gives plain options to the archive's reader, and they are meant for its store.
        protocol = member.archive.partition("://")[0]
        if is_remote(member.archive) and protocol not in options:
            return {protocol: with_defaults(member.archive, options)}
        return options if is_remote(member.archive) else {}
    if url.startswith(_LISTING_CACHES):
        options.setdefault("use_listings_cache", False)
    if s3.is_s3(url):
        options["config_kwargs"] = {
            "retries": {"mode": "standard", "total_max_attempts": 1},
            "max_pool_connections": 64,
            "connect_timeout": _CONNECT_SECONDS,
            "read_timeout": SILENCE_SECONDS,
            **options.get("config_kwargs", {}),
        }
    elif urls.is_web(url):
        from aiohttp import ClientTimeout

        # Its default ends any download after five minutes, and waits as long on silence.
        timeout = ClientTimeout(sock_connect=_CONNECT_SECONDS, sock_read=SILENCE_SECONDS)
        options["client_kwargs"] = {"timeout": timeout, **options.get("client_kwargs", {})}
        options.setdefault("encoded", bool(re.fullmatch(r"[!-~]*%[!-~]*", url)))
    return options


def uncached(filesystem: Any) -> Any:
    """fsspec keeps listings for ever, and would hide new files from a watch."""
    filesystem.invalidate_cache()
    filesystem.dircache.clear()
    return filesystem


def info_of(filesystem: Any, path: str) -> Mapping[str, Any]:
    try:
        return uncached(filesystem).info(path)
    except PermissionError:
        # Keys that may list only one prefix get a refusal for the prefix itself. And a refused
        # listing says why, which a refused HEAD cannot.
        if [name for name in filesystem.ls(path, detail=False) if name != path]:
            return {"type": "directory"}
        raise
