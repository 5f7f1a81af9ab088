import pytest

from streamcit import Monitor, ci_test
from tests.sources.tables.lakes import DeltaLake, IcebergLake
from tests.support.logs import assert_same

QUESTION = {"x": "x", "y": "y", "z": ["z", "part"], "calibration": "moments"}
OF_A_STATE = ("updated_at", "events", "periods", "window", "blocked")


def assert_exact(monitor, lake):
    assert_same(monitor.update(lake.root), ci_test(lake.read(), **QUESTION), but=OF_A_STATE)


@pytest.mark.parametrize("make", [DeltaLake, IcebergLake])
@pytest.mark.parametrize("seed", range(2))
def test_a_monitor_follows_any_history(tmp_path, make, seed):
    """Every event is seen alone, and then several between two updates."""
    lake, monitor = make(tmp_path, seed), Monitor(tmp_path / "state", **QUESTION)
    alone = lake.rng.permutation([*lake.events, "append"])[:, None]
    for events in ([], *alone, *lake.rng.choice(lake.events, (2, 3))):
        for event in events:
            getattr(lake, event)()
        assert_exact(monitor, lake)


@pytest.mark.parametrize("make", [DeltaLake, IcebergLake])
def test_equal_appends_count_twice_and_swapped_names_recount(tmp_path, make):
    lake, monitor = make(tmp_path), Monitor(tmp_path / "state", **QUESTION)
    same = lake.rows()
    lake.rows = lambda: same
    for _ in range(2):
        lake.append()
        assert_exact(monitor, lake)
    for old, new in (("y", "other"), ("spare", "y")):
        lake.rename_columns({old: new})
    assert_exact(monitor, lake)
