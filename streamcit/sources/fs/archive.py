"""The file system inside an archive that a URL names, as in zip://logs/*.csv::archive.zip."""

from collections.abc import Mapping
from typing import Any

from streamcit.common.logs import suppress
from streamcit.sources.fs import urls
from streamcit.sources.fs.base import FileSystem
from streamcit.sources.fs.file import File
from streamcit.sources.fs.remote import RemoteFileSystem


class ArchiveFileSystem(RemoteFileSystem):
    def __init__(self, options: Mapping[str, Any], member: urls.Member, outer: FileSystem) -> None:
        """Serve the members that one URL names. `outer` is the file system of the archive."""
        super().__init__(options)
        self._member, self._outer = member, outer

    def client_options(self, url: str) -> dict[str, Any]:
        if not isinstance(self._outer, RemoteFileSystem):
            return {}
        # fsspec passes top-level options to the archive's reader, but users mean them for the store
        # that holds the archive. So they are nested under that store's protocol.
        protocol = self._member.archive.partition("://")[0]
        if protocol in self._options:
            return dict(self._options)
        return {protocol: self._outer.client_options(self._member.archive)}

    def stat(self, url: str) -> File | None:
        return next((file for file in self.members() if file.url == url), None)

    def may_get_files(self, url: str) -> bool:
        return False

    def members(self) -> list[File]:
        """List the files that the path, folder or glob inside the archive names."""
        member = self._member
        if (archive := self._outer.stat(member.archive)) is None:
            return []

        def find(client: Any, _: str) -> dict[str, Any]:
            if member.path and client.isfile(member.path):
                return {member.path: client.info(member.path)}
            paths = client.glob(member.path) if urls.has_wildcard(member.path) else [member.path]
            return {name: client.info(name) for path in paths for name in client.find(path)}

        found: dict[str, Any] = {}
        with suppress(FileNotFoundError):  # The archive may have been removed since its look-up.
            found = self.call(str(member), find)
        return [
            File(
                str(member._replace(path=path.strip("/"))),
                info["size"],
                str(info.get("CRC", archive.version)),
                archive.modified,
                is_seekable=False,
            )
            for path, info in found.items()
        ]
