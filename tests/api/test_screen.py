import numpy as np
import pyarrow as pa
import pytest
from scipy import stats

from streamcit import UsageError, ci_test, screen
from streamcit.stats.multiple_testing import adjusted
from tests.support.logs import assert_same, log, put


@pytest.fixture
def table():
    table, rng = log(2_000, effect=0.3), np.random.default_rng(1)
    table = table.append_column(
        "patchy", pa.array(rng.integers(3, size=2_000), mask=rng.random(2_000) < 0.5)
    )
    return table.append_column("noise", pa.array(rng.choice(["a", "b"], 2_000)))


@pytest.mark.parametrize("on_cluster", [False, True])
def test_each_result_is_that_of_a_separate_test(table, tmp_path, on_cluster, request):
    client = request.getfixturevalue("client") if on_cluster else None
    found = screen(
        put(tmp_path / "a.parquet", table),
        ["patchy", "x", "y"],
        ["y", "noise", "x"],
        "z",
        client=client,
    )
    assert len(found) == 6 and (found[0].x, found[0].y, found[0].rows) == ("x", "y", 2_000)
    assert [result.verdict for result in found] == ["dependent"] + ["no_evidence"] * 5
    for result in found:
        assert_same(
            result, ci_test(table, result.x, result.y, "z"), but=["adjusted_pvalue", "verdict"]
        )
    expected = stats.false_discovery_control([result.pvalue for result in found], method="by")
    assert [result.adjusted_pvalue for result in found] == pytest.approx(expected)


def test_one_pass_is_enough(table):
    assert len(screen(table.to_reader(), ["x", "patchy"], ["y", "noise"])) == 4
    with pytest.raises(UsageError, match="nothing to screen"):
        screen(table, "x", "x")


def test_holm_by_hand():
    assert adjusted(np.array([0.04, 0.01, 0.03, 0.5]), "holm") == pytest.approx(
        [0.09, 0.04, 0.09, 0.5]
    )
