import numpy as np
from scipy import stats

from streamcit import Monitor, merge
from streamcit.state.alarm.looks import Finding, History
from tests.support.logs import log

RESULT = {"x": "x", "y": "y", "z": "z"}


def test_the_levels_never_add_up_to_more_than_alpha():
    history, spent = History(), 0.0
    for look in range(1, 1_500):
        history = history.after(history.plan_look(look**5, 0.05), [Finding(0.0)])
        spent += history.looks[-1]["alpha"]
    assert 0.045 < spent < 0.05 and len(history.looks) < 250


def test_a_window_spends_no_more_and_keeps_few_looks():
    history, spent = History(), 0.0
    for hour in range(24 * 200):
        planned = history.plan_look(1_000, 0.05, latest=hour // 24)
        history, spent = history.after(planned, [Finding(0.0)]), spent + planned.level
    assert 0.045 < spent < 0.05 and (history.scheduled_made, len(history.looks)) == (200, 50)
    assert history.plan_look(1_000, 0.05, 206).span_starts(range(200, 207), 1) == [
        200,
        203,
        205,
        206,
    ]


def test_random_walks_seldom_alarm_but_often_look_significant():
    walks = np.random.default_rng(0).normal(size=(150, 200)).cumsum(axis=1) / np.sqrt(
        np.arange(1, 201)
    )
    pvalues, alarms = 2 * stats.norm.sf(abs(walks)), 0
    for run in pvalues:
        history = History()
        for look, pvalue in enumerate(run, 1):
            history = history.after(
                history.plan_look(100 * look, 0.05), [Finding(np.log10(pvalue))]
            )
        alarms += history.alarm
    assert alarms <= 0.05 * len(walks) and (pvalues.min(axis=1) <= 0.05).mean() > 0.3


def test_the_alarm_stays_raised_but_is_not_inherited(tmp_path):
    monitor = Monitor(tmp_path / "state", **RESULT)
    assert not monitor.update(log(300)).alarm
    assert monitor.update(log(300, seed=1, effect=0.6)).alarm
    diluted = monitor.update(log(300_000, seed=2))
    assert diluted.verdict == "no_evidence" and diluted.alarm
    assert [look["alarm"] for look in monitor.result().looks] == [False, True, True]
    merged = merge(tmp_path / "merged", [tmp_path / "state"])
    assert not merged.alarm and len(merged.looks) == 1 and "does not inherit" in merged.warnings[-1]


def test_overwhelming_evidence_need_not_wait_for_a_scheduled_look(tmp_path):
    monitor = Monitor(tmp_path, **RESULT)
    monitor.update(log(20_000))
    found = monitor.update(log(2_000, seed=1, effect=1))
    assert found.alarm and not found.looks[-1]["scheduled"]
