"""Listing, silence, URLs and web servers, against the real clients."""

import contextlib
import gzip
import re
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import fsspec
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from fsspec.implementations.memory import MemoryFileSystem

from streamcit import DataError, StorageError
from streamcit.common.safe_text import public
from streamcit.sources.discovery.listing import discover
from streamcit.sources.fs import remote, storage
from streamcit.sources.fs.local import LocalFileSystem
from tests.sources.reader import read, refusal
from tests.sources.test_containers import TEXT, TWO, written, zipped
from tests.support.logs import put
from tests.support.proxy import proxy


def listing_query(request):
    query = parse_qs(urlsplit(request.path).query)
    return {name: value[0] for name, value in query.items()} if "list-type" in query else {}


@pytest.mark.parametrize("pattern", ["", "/*.csv", "/**/*.csv"])
def test_a_failed_page_is_asked_for_again_alone(s3, pattern):
    url, options = s3
    for k in range(7):
        put(f"{url}/{k}.csv", TEXT, options)
    tokens = []

    def fail_the_third_page(request):
        query = listing_query(request)
        if query.get("prefix") == f"{url[-32:]}/" and "max-keys" not in query:
            request.path += "&max-keys=2"
            tokens.append(query.get("continuation-token"))
            return "500" if len(tokens) == 3 else None

    with proxy(options["endpoint_url"], fail_the_third_page, signs=True) as seen:
        assert len(discover([url + pattern], storage.Storage(seen.options)).files) == 7
    assert len(tokens) == 5 and tokens[2] == tokens[3] and tokens.count(None) == 1


def test_globs_in_s3(s3):
    url, options = s3
    for path in ("a/1.csv", "a/b/2.csv", "ab/3.csv", "c/4.txt", "5.csv"):
        put(f"{url}/{path}", f"x\n{path[-5]}\n", options)
    for pattern, found in {
        "*.csv": "5",
        "a*/?.csv": "13",
        "*/b": "2",
        "**/*.csv": "5123",
        "[c]": "4",
    }.items():
        assert read(f"{url}/{pattern}", "x", storage_options=options).rows == list(found)


def test_partitions_that_a_filter_rules_out_are_not_listed(s3):
    url, options = s3
    for region in "ab":
        for day in range(1, 4):
            put(f"{url}/region={region}/day={day}/0.csv", f"x\n{region}{day}\n", options)

    def listed_whole(where, expected):
        queries = []
        with proxy(options["endpoint_url"], lambda r: queries.append(listing_query(r))) as seen:
            assert read(url, "x", where=where, storage_options=seen.options).rows == expected
        deep = (query["prefix"] for query in queries if query and "delimiter" not in query)
        return sorted(prefix[33:] for prefix in deep)

    assert listed_whole("day > 2", ["a3", "b3"]) == ["region=a/day=3/", "region=b/day=3/"]
    assert listed_whole(["region = b", "x != b1"], ["b2", "b3"]) == ["region=b/"]
    assert listed_whole("x = a1", ["a1"]) == [""]
    assert read(url, "x", where="day = 9", storage_options=options).rows == []


def test_a_column_in_the_files_outranks_an_unlisted_folder(s3):
    url, options = s3
    for folder in "12":
        put(f"{url}/y={folder}/0.csv", TEXT, options)
    assert read(url, where="y = 2", storage_options=options).rows == ["b|2"] * 2


@pytest.mark.parametrize("first_silent", ["HEAD", "list-type", "0.parquet"])
def test_an_endpoint_that_falls_silent_is_tried_twice(s3, first_silent, monkeypatch):
    url, options = s3
    put(f"{url}/0.parquet", pa.table({"x": range(9_999), "y": range(9_999)}), options)
    scale = 0.3 / remote.SILENCE_SECONDS
    assert 2 * remote.SILENCE_SECONDS + remote._RETRY_PAUSES[0] < 30
    monkeypatch.setattr(remote, "SILENCE_SECONDS", 0.3)
    monkeypatch.setattr(remote, "_PATIENCE_SECONDS", remote._PATIENCE_SECONDS * scale)
    unanswered, is_over = [], threading.Event()

    def fall_silent(request):
        if unanswered or first_silent in request.requestline:
            unanswered.append(request.requestline)
            is_over.wait(20)

    with proxy(options["endpoint_url"], before=fall_silent) as seen:
        try:
            with pytest.raises(StorageError, match="Cannot reach"):
                read(url, storage_options=seen.options)
        finally:
            is_over.set()
    assert 1 <= len(unanswered) <= 2 and len(set(unanswered)) == 1


def test_an_archive_in_s3(s3):
    url, options = s3
    put(f"{url}/logs.zip", zipped({"a.csv": TEXT, "b.csv": TEXT}), options)
    for source in (f"{url}/logs.zip", f"zip://*.csv::{url}/logs.zip"):
        assert read(source, storage_options=options).rows == TWO * 2


def test_an_archive_that_is_removed_after_its_look_up_is_absent(tmp_path, monkeypatch):
    archive, stat = tmp_path / "logs.zip", LocalFileSystem.stat

    def stat_then_remove(self, url):
        archive.write_bytes(zipped({"a.csv": TEXT}))
        file = stat(self, url)
        archive.unlink()
        return file

    monkeypatch.setattr(LocalFileSystem, "stat", stat_then_remove)
    url = f"zip://a.csv::{archive}"
    assert storage.Storage().stat(url) is None
    assert "No such file" in refusal(url)


@contextlib.contextmanager
def web_server(data, manner):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            if manner == "silent":
                return time.sleep(1)
            if "X-Amz-Signature=a%2Fb" not in self.path:
                return self.send_error(403 if "Signature" in self.path else 404)
            asked, body = re.findall(r"\d+", self.headers.get("Range", "")), data
            if is_partial := manner == "ranges" and asked:
                body = data[int(asked[0]) : int(asked[1]) + 1]
            self.send_response(206 if is_partial else 200)
            if is_partial:
                self.send_header("Content-Range", f"bytes {asked[0]}-{asked[1]}/{len(data)}")
            if manner == "encoded":
                body = gzip.compress(data)
                self.send_header("Content-Encoding", "gzip")
            if manner != "no length":
                self.send_header("Content-Length", str(len(body) + (manner == "cut")))
            self.end_headers()
            with contextlib.suppress(ConnectionError):
                self.wfile.write(body)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/k=1"
        finally:
            server.shutdown()


QUERY = "?id=[3]*/&X-Amz-Signature=a%2Fb"


@pytest.mark.parametrize("manner", ["ranges", "no ranges", "no length", "encoded"])
@pytest.mark.parametrize("name", ["log.csv", "log.parquet"])
def test_web_servers(name, manner):
    with web_server(TEXT if name == "log.csv" else written(pq.write_table), manner) as root:
        assert read(f"{root}/{name}{QUERY}", "x k") == (["a|1", "b|1"], "")


def test_the_faults_of_web_servers_are_told_apart_and_keep_secrets(monkeypatch):
    monkeypatch.setattr(remote, "SILENCE_SECONDS", 0.2)
    monkeypatch.setattr(remote, "_PATIENCE_SECONDS", 0.1)
    with web_server(TEXT, "silent") as root, pytest.raises(StorageError, match="Cannot reach"):
        read(f"{root}/log.csv")
    monkeypatch.undo()
    with web_server(TEXT, "cut") as root, pytest.raises(StorageError):
        read(f"{root}/log.csv{QUERY}")
    with web_server(TEXT, "ranges") as root:
        with pytest.raises(DataError, match="No such file"):
            read(f"{root}/log.csv")
        denied = refusal(f"{root}/log.csv?X-Amz-Signature=wrong")
        unknown = refusal(f"{root}/log.csv{QUERY}", "x w")
    assert "denied" in denied and "log.csv?id=" in unknown and "Signature" not in denied + unknown


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("https://me:pw@host/a?sig=s&id=3&X-Goog-Signature=t", "https://host/a?id=3"),
        ("zip://a.csv::https://host/a.zip?token=t", "zip://a.csv::https://host/a.zip"),
        ("abfs://logs@account/a", "abfs://logs@account/a"),
        ("/logs/a?sig=1", "/logs/a?sig=1"),
    ],
)
def test_public_urls(url, shown):
    assert public(url) == shown


class CachingFileSystem(MemoryFileSystem):
    """It keeps listings in fsspec's own cache, as gcsfs and adlfs do."""

    protocol = "caching"

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("caching://"))

    def ls(self, path, detail=True, **_):
        if (listing := self.dircache.get(path)) is None:
            listing = self.dircache[path] = super().ls(path, detail=True)
        return listing if detail else [info["name"] for info in listing]

    def find(self, *arguments, **options):
        return fsspec.AbstractFileSystem.find(self, *arguments, **options)


@pytest.mark.parametrize("pattern", ["", "/*.csv"])
def test_a_listing_cache_never_hides_a_new_file(pattern, tmp_path):
    fsspec.register_implementation("caching", CachingFileSystem, clobber=True)
    for count in (1, 2):
        MemoryFileSystem().pipe_file(f"/{tmp_path.name}/{count}.csv", TEXT)
        assert read(f"caching://{tmp_path.name}{pattern}").rows == TWO * count


@pytest.mark.parametrize("path", ["~a\0", "a\0b.csv", "file:///a%00", "zip::~a\0", "a\ud800"])
def test_a_path_that_no_file_can_have_is_refused(path):
    assert "no file's name can have" in refusal(path)
