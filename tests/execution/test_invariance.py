"""The result is the same for any row order, file split, shard count and scheduler."""

import dask.dataframe as dd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamcit import ci_test
from streamcit.execution import merging
from streamcit.execution.cluster import engine, shuffle
from streamcit.execution.local import shards
from streamcit.stats.independence.methods import METHODS
from tests.support.logs import assert_same, log, put


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=10)
@given(
    seed=st.integers(0, 10**6),
    strata=st.sampled_from([3, 40, 300]),
    cuts=st.lists(st.integers(0, 900), max_size=5),
    shard_cells=st.sampled_from([8, 100, 10**6]),
    scheduler=st.sampled_from([1, 3, "cluster"]),
    calibration=st.sampled_from(["auto", "auto", "moments", "permutation"]),
)
def test_any_arrangement(
    tmp_path_factory, client, method, seed, strata, cuts, shard_cells, scheduler, calibration
):
    table = log(
        900, strata, seed, effect=0.1, levels=(3, 2) if calibration == "permutation" else (4, 3)
    )
    table = table.set_column(0, "x", table["x"].cast("string"))
    options = {"method": method, "calibration": calibration, "seed": seed}
    expected = ci_test(table, "x", "y", "z", **options)

    folder, shuffled = (
        tmp_path_factory.mktemp("split"),
        table.take(np.random.default_rng(seed).permutation(900)),
    )
    for k, (start, end) in enumerate(zip([0, *sorted(cuts)], [*sorted(cuts), 900], strict=True)):
        put(folder / f"{k}.parquet", shuffled.slice(start, end - start), row_group_size=100)
    running = {"client": client} if scheduler == "cluster" else {"workers": scheduler}
    with pytest.MonkeyPatch.context() as patch:
        for module in (shards, merging):
            patch.setattr(module, "CACHED_CELLS", shard_cells)
        patch.setattr(shards, "_CELLS_PER_SLICE", 0)
        patch.setattr(shuffle, "SHARD_CELLS", shard_cells)
        patch.setattr(engine, "_TASK_BYTES", (40_000, 40_000))
        assert_same(ci_test(folder, "x", "y", "z", **options, **running), expected)


def test_the_order_of_z_does_not_matter_but_the_seed_does():
    table = log(2_000).append_column("w", log(2_000, 3, seed=1)["z"])
    found = [
        ci_test(table, "x", "y", z, method="split", seed=seed)
        for z, seed in ((["z", "w"], 0), (["w", "z"], 0), (["z", "w"], 1))
    ]
    assert_same(found[0], found[1], but=["z"])
    assert found[0].statistic != found[2].statistic


def test_a_persisted_dask_frame_is_counted_on_its_cluster(client):
    table = log(5_000, 200)
    frame = client.persist(dd.from_pandas(table.to_pandas(), npartitions=5))
    found = ci_test(frame, "x", "y", "z", client=client, bins={"z": 20})
    assert_same(found, ci_test(table, "x", "y", "z", bins={"z": 20}))
