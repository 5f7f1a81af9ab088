"""Choose the file system for a URL."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from streamcit.sources.fs import urls
from streamcit.sources.fs.archive import ArchiveFileSystem
from streamcit.sources.fs.base import FileSystem
from streamcit.sources.fs.file import File
from streamcit.sources.fs.local import LocalFileSystem
from streamcit.sources.fs.remote import RemoteFileSystem
from streamcit.sources.fs.s3 import S3FileSystem, is_s3
from streamcit.sources.fs.web import WebFileSystem

_LOCAL = LocalFileSystem()


@dataclass(frozen=True)
class Storage:
    """Gives the file system for each URL, set up with the user's storage options.

    The options may hold secrets. They are sent to the workers, but left out of the repr.
    """

    options: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def of(self, url: str) -> FileSystem:
        if not urls.is_remote(url):
            return _LOCAL
        if member := urls.as_member(url):
            return ArchiveFileSystem(self.options, member, self.of(member.archive))
        if is_s3(url):
            return S3FileSystem(self.options)
        if urls.is_web(url):
            return WebFileSystem(self.options)
        return RemoteFileSystem(self.options)

    def stat(self, url: str) -> File | None:
        return self.of(url).stat(url)
