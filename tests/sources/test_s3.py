import itertools
import socket
import threading

import deltalake
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamcit import DataError, StorageError, StreamcitError, ci_test
from streamcit.sources.fs import remote
from tests.support.logs import assert_same, log, put
from tests.support.proxy import proxy

TABLE = log(60_000, 5_000, effect=0.1)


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
def test_one_thread_reads_small_files_together(s3, suffix):
    url, options = s3
    for k in range(6):
        part = TABLE.slice(10_000 * k, 10_000)
        put(f"{url}/{k}.{suffix}", part.to_pandas().to_csv() if suffix == "csv" else part, options)
    meeting, asked = threading.Barrier(6, timeout=20), set()

    def wait_for_the_others(request):
        if "Range" in request.headers and request.path not in asked:
            asked.add(request.path)
            meeting.wait()

    with proxy(options["endpoint_url"], before=wait_for_the_others) as seen:
        found = ci_test(url, "x", "y", "z", workers=1, storage_options=seen.options)
    assert (len(asked), meeting.broken) == (6, False)
    assert_same(found, ci_test(TABLE, "x", "y", "z"))


def test_a_damaged_file_among_small_ones_is_named(s3):
    url, options = s3
    seed_bucket(url, options, files=30)
    put(f"{url}/part 17.parquet", b"damaged", options)
    with pytest.raises(DataError, match=r"part 17\.parquet"):
        ci_test(url, "x", "y", "z", storage_options=options)


def test_one_request_in_ten_may_fail(s3):
    url, options = s3
    seed_bucket(url, options, files=30)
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


def test_a_file_replaced_in_mid_read_is_an_error(s3):
    url, options = s3
    put(f"{url}/log.parquet", TABLE, options)
    reads = itertools.count()

    def replace(request):
        if "Range" in request.headers and next(reads) == 1:
            put(f"{url}/log.parquet", TABLE.set_column(0, "x", TABLE["x"][::-1]), options)

    with (
        proxy(options["endpoint_url"], replace) as seen,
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
