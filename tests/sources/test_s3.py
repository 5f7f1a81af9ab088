import itertools
import os
import socket
import threading
import time
from types import SimpleNamespace
from urllib.parse import parse_qs, urlsplit

import deltalake
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import s3fs

from streamcit import DataError, Monitor, StorageError, StreamcitError, ci_test
from streamcit.execution.budget import Budget
from streamcit.sources.fs import remote
from tests.support.logs import assert_same, log, put
from tests.support.proxy import proxy

TABLE = log(60_000, 5_000, effect=0.1)
KEY_NAMES = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")
LARGE = log(600_000, 50_000)


def seed_bucket(url, options, files=12):
    for k in range(files):
        put(
            f"{url}/part {k}.parquet",
            TABLE.slice(k * len(TABLE) // files, len(TABLE) // files),
            options,
        )


def test_a_cluster_reading_s3_matches_the_local_result(s3, client):
    url, options = s3
    seed_bucket(url, options)
    put(f"{url}/_temporary/0.parquet", TABLE, options)
    for source in (url, f"{url}/*.parquet", url.replace("s3:", "s3a:") + "/"):
        found = ci_test(source, "x", "y", "z", storage_options=options, client=client)
        assert_same(found, ci_test(TABLE, "x", "y", "z"))


def test_text_and_delta_in_s3(s3):
    url, options = s3
    put(f"{url}/text/log.csv", TABLE.to_pandas().to_csv(), options)
    writing = {"AWS_ENDPOINT_URL": options["endpoint_url"], "AWS_ALLOW_HTTP": "true"}
    for _ in range(2):
        deltalake.write_deltalake(f"{url}/delta", TABLE, mode="overwrite", storage_options=writing)
    for part in ("text", "delta"):
        assert_same(
            ci_test(f"{url}/{part}", "x", "y", "z", storage_options=options),
            ci_test(TABLE, "x", "y", "z"),
        )


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_small_files_are_fetched_together_with_one_request_each(s3, suffix):
    url, options = s3
    for k in range(6):
        part = TABLE.slice(10_000 * k, 10_000)
        put(f"{url}/{k}.{suffix}", part.to_pandas().to_csv() if suffix == "csv" else part, options)
    meeting, asked = threading.Barrier(5, timeout=20), []

    def wait_for_the_others(request):
        if request.path.endswith(suffix):
            asked.append(request.path)
            if len(asked) > 1:  # The first file is sampled before the scan starts.
                meeting.wait()

    with proxy(options["endpoint_url"], before=wait_for_the_others) as seen:
        found = ci_test(url, "x", "y", "z", workers=1, storage_options=seen.options)
    assert (len(asked), meeting.broken) == (6, False)
    assert_same(found, ci_test(TABLE, "x", "y", "z"))


def test_workers_and_states_fetch_a_small_file_once(s3, client, tmp_path):
    url, options = s3
    seed_bucket(url, options)
    asked = []
    with proxy(options["endpoint_url"], lambda request: asked.append(request.path)) as seen:
        ci_test(url, "x", "y", "z", client=client, storage_options=seen.options)
        assert sum(path.endswith(".parquet") for path in asked) == 12
        asked.clear()
        Monitor(tmp_path / "state", "x", "y", "z", storage_options=seen.options).update(url)
        assert sum(path.endswith(".parquet") for path in asked) == 12 + 1  # One is sampled too.


@pytest.mark.parametrize("ahead_bytes", [1, 300_000, 10**8])
def test_the_rows_do_not_depend_on_what_fits_ahead(s3, ahead_bytes, monkeypatch):
    url, options = s3
    put(f"{url}/a.parquet", LARGE, options, row_group_size=70_000)
    put(f"{url}/b.csv", LARGE.to_pandas().to_csv(index=False), options)
    put(f"{url}/c.parquet", TABLE, options)
    monkeypatch.setattr(Budget, "ahead_bytes", ahead_bytes)
    expected = ci_test(pa.concat_tables([LARGE, LARGE, TABLE]), "x", "y", "z", method="plain")
    assert_same(ci_test(url, "x", "y", "z", method="plain", storage_options=options), expected)


def test_a_damaged_file_among_small_ones_is_named(s3):
    url, options = s3
    seed_bucket(url, options, files=30)
    put(f"{url}/part 17.parquet", b"damaged", options)
    with pytest.raises(DataError, match=r"part 17\.parquet"):
        ci_test(url, "x", "y", "z", storage_options=options)


def test_one_request_in_ten_may_fail(s3):
    url, options = s3
    seed_bucket(url, options, files=100)
    faults = itertools.cycle(["503", "reset", "cut"])
    with proxy(
        options["endpoint_url"], lambda r: next(faults) if r.number % 10 == 1 else None
    ) as seen:
        assert_same(
            ci_test(url, "x", "y", "z", storage_options=seen.options), ci_test(TABLE, "x", "y", "z")
        )
    assert seen.faults >= 9


def test_only_the_needed_columns_are_fetched(s3, tmp_path):
    url, options = s3
    rng, path = np.random.default_rng(0), tmp_path / "wide.parquet"
    names = [f"c{k}" for k in range(27)]
    names[5:5], names[15:15] = ["x", "y"], ["z"]
    pq.write_table(
        pa.table({name: rng.integers(200, size=200_000) for name in names}),
        path,
        row_group_size=50_000,
    )
    put(f"{url}/wide.parquet", path.read_bytes(), options)
    with proxy(options["endpoint_url"]) as seen:
        assert (
            ci_test(url, "x", "y", "z", method="plain", storage_options=seen.options).rows
            == 200_000
        )
    assert seen.bytes < 1.3 * path.stat().st_size * 3 / 30


@pytest.mark.parametrize("is_condition_kept", [True, False])
@pytest.mark.parametrize("requests_before", [0, 1])
def test_a_file_replaced_in_mid_read_is_an_error(s3, requests_before, is_condition_kept):
    url, options = s3
    table = TABLE if requests_before == 0 else LARGE
    put(f"{url}/log.parquet", table, options)
    reads = itertools.count()

    def replace(request):
        if "Range" in request.headers and next(reads) == requests_before:
            put(f"{url}/log.parquet", table.set_column(0, "x", table["x"][::-1]), options)
        if not is_condition_kept:
            del request.headers["If-Match"]

    with (
        proxy(options["endpoint_url"], replace, signs=not is_condition_kept) as seen,
        pytest.raises(StreamcitError, match="changed while"),
    ):
        ci_test(url, "x", "y", "z", storage_options=seen.options)


def test_keys_that_may_list_a_prefix_but_not_look_it_up(s3):
    url, options = s3
    seed_bucket(url, options, files=2)

    def refuse(request):
        return "403" if request.command == "HEAD" and request.path.endswith(url[-32:]) else None

    with proxy(options["endpoint_url"], refuse) as seen:
        assert ci_test(url, "x", "y", storage_options=seen.options).rows == len(TABLE)
    assert seen.faults


def test_wrong_keys_and_absent_buckets(s3):
    url, options = s3
    with pytest.raises(StorageError, match="credentials") as raised:
        ci_test(url, "x", "y", storage_options={**options, "key": "nobody", "secret": "hunter2"})
    assert "hunter2" not in str(raised.value)
    for source in (url, "s3://no-such-bucket/logs"):
        with pytest.raises(DataError, match="No such file"):
            ci_test(source, "x", "y", storage_options=options)


@pytest.mark.parametrize("listens", [False, True])
def test_an_endpoint_that_refuses_or_never_answers(listens, monkeypatch):
    monkeypatch.setattr(remote, "SILENCE_SECONDS", 0.5)
    monkeypatch.setattr(remote, "_PATIENCE_SECONDS", 0.7)
    monkeypatch.setattr(remote, "_RETRY_PAUSES", (0.01, 0.01))
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        if listens:
            server.listen()
        with pytest.raises(StorageError, match="Cannot reach the endpoint"):
            ci_test(
                "s3://logs/a",
                "x",
                "y",
                storage_options={"endpoint_url": f"http://127.0.0.1:{server.getsockname()[1]}"},
            )


def test_a_marker_key_does_not_hide_its_folder(s3):
    """SeaweedFS cannot hold both, so the proxy answers the look-up from another key."""
    url, options = s3
    seed_bucket(f"{url}/ev", options, files=2)
    put(f"{url}/empty", b"", options)
    put(f"{url}/full", TABLE, options)

    def marking(key):
        def redirect(request):
            if request.command == "HEAD" and request.path.endswith("/ev"):
                request.path = request.path.removesuffix("ev") + key

        return proxy(options["endpoint_url"], redirect, signs=True)

    with marking("empty") as seen:
        assert ci_test(f"{url}/ev", "x", "y", storage_options=seen.options).rows == len(TABLE)
    with marking("full") as seen, pytest.raises(DataError, match="both a file and a folder"):
        ci_test(f"{url}/ev", "x", "y", storage_options=seen.options)


def test_keys_with_two_colons(s3, client, tmp_path):
    url, options = s3
    for address in ("2001:db8::1", "::1"):
        put_key(f"{url}/ip={address}/a.parquet", TABLE.slice(0, 100), options)
    for own in ({}, {"client": client}):
        found = ci_test(url, "x", "y", where="ip = ::1", storage_options=options, **own)
        assert found.rows == 100
    for source in (f"{url}/ip=2001:db8::1", f"{url}/ip=::1/a.parquet", f"{url}/ip=::*/*.parquet"):
        assert ci_test(source, "x", "y", storage_options=options).rows == 100
    assert Monitor(tmp_path / "state", "x", "y", storage_options=options).update(url).rows == 200


def put_key(url, table, options):
    buffer = pa.BufferOutputStream()
    pq.write_table(table, buffer)
    s3fs.S3FileSystem(**options).pipe_file(url, buffer.getvalue().to_pybytes())


def test_session_keys_are_read_again_when_they_expire(s3, tmp_path, monkeypatch):
    url, options = s3
    seed_bucket(url, options, files=2)
    keys = "".join(f"{name.lower()}={os.environ[name]}\n" for name in KEY_NAMES)
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "keys"))

    def check_token(request):
        if request.headers["X-Amz-Security-Token"] != valid:
            return "400 ExpiredToken"

    with proxy(options["endpoint_url"], check_token, signs=True) as seen:
        own = seen.options | {"profile": "a"}
        monitor = Monitor(tmp_path / "state", "x", "y", storage_options=own)
        for valid in ("first", "second"):
            put(tmp_path / "keys", f"[a]\n{keys}aws_session_token={valid}")
            assert monitor.update(url).rows == len(TABLE)
        assert seen.faults
        valid = "third"
        with pytest.raises(StorageError, match="credentials"):
            monitor.update(url)


def test_throttled_look_ups_get_more_and_uneven_pauses(s3, monkeypatch):
    url, options = s3
    put(f"{url}/a.parquet", TABLE, options)
    pauses, heads = [], itertools.count()
    monkeypatch.setattr(
        remote, "time", SimpleNamespace(sleep=pauses.append, monotonic=time.monotonic)
    )

    def throttle(request):
        return "503" if request.command == "HEAD" and next(heads) < 7 else None

    with proxy(options["endpoint_url"], throttle) as seen:
        assert ci_test(f"{url}/a.parquet", "x", "y", storage_options=seen.options).rows
    assert len(pauses) == 7 and sum(pauses) > 9
    assert not set(pauses) & {*remote._RETRY_PAUSES, *remote._THROTTLED_PAUSES}


def test_a_directory_bucket_is_listed_only_by_whole_folders(s3):
    url, options = s3
    seed_bucket(url, options, files=2)
    put(f"{url}/other.parquet", TABLE, options)
    keys = "".join(f"<{n}>a</{n}>" for n in ("SessionToken", "SecretAccessKey", "AccessKeyId"))
    keys += "<Expiration>2100-01-01T00:00:00Z</Expiration>"
    put(f"{url}/session", f"<Result><Credentials>{keys}</Credentials></Result>", options)
    bucket = "logs--use1-az4--x-s3"

    def as_directory_bucket(request):
        request.path = request.path.replace(bucket, "logs")
        if request.path.endswith("?session"):
            request.path = f"{url.removeprefix('s3:/')}/session"
        prefix = parse_qs(urlsplit(request.path).query).get("prefix", ["/"])[0]
        return None if prefix.endswith("/") else "400 InvalidRequest"

    with proxy(options["endpoint_url"], as_directory_bucket, signs=True) as seen:
        pattern = f"{url.replace('logs', bucket)}/part*.parquet"
        assert ci_test(pattern, "x", "y", storage_options=seen.options).rows == len(TABLE)
    assert not seen.faults


@pytest.mark.parametrize(
    ("method", "part", "answer", "named"),
    [
        ("GET", ".parquet", "403 InvalidObjectState", "Glacier"),
        ("GET", ".parquet", "403 AccessDenied", "s3:GetObject"),
        ("GET", "list-type", "403 AccessDenied", "s3:ListBucket"),
        ("PUT", "/state/", "403 AccessDenied", "s3:PutObject"),
        ("DELETE", "/state/", "403 AccessDenied", "s3:DeleteObject"),
    ],
)
def test_a_refusal_names_its_cause(s3, method, part, answer, named):
    url, options = s3
    seed_bucket(f"{url}/data", options, files=2)

    def refuse(request):
        return answer if request.command == method and part in request.path else None

    with proxy(options["endpoint_url"], refuse) as seen, pytest.raises(StorageError, match=named):
        Monitor(f"{url}/state", "x", "y", storage_options=seen.options).update(f"{url}/data")
