"""What an operator sees of an alarm: its record, the text, the report and the metrics."""

import json
import re
import time
from pathlib import Path

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from streamcit import Monitor, ci_test, write_report
from streamcit.cli import run
from tests.state.test_histories import DAY, QUESTION, SPRING, Logs, requests
from tests.support.logs import put


@pytest.fixture
def faded(tmp_path):
    """An alarm whose rows have left the window."""
    logs = Logs(tmp_path, z="owner", period="ts=1d", window="4d")
    for day in range(8):
        found = logs.add(day, requests(SPRING + day * DAY, 2_000, harm=3 if day == 3 else 1))
        assert (found.alarm, found.alarm_is_new) == (day >= 3, day == 3)
    return logs


def test_the_record_keeps_the_rows_that_raised_the_alarm(faded):
    found = faded.monitor.result()
    record, alone = found.alarm_record, ci_test(faded.root / "3.parquet", **QUESTION, z="owner")
    assert (found.verdict, found.alarm_is_new, found.rows_watched) == ("no_evidence", False, 8_000)
    assert record["since"] == record["until"] == "2025-04-04T00:00:00Z"
    assert (record["id"], record["rows"], record["means"]) == (4, 2_000, None)
    assert record["rates"][0]["ratio"] == pytest.approx(alone.rates[0]["ratio"])
    assert [each["z"] for each in record["top_strata"]] == [each["z"] for each in alone.top_strata]
    assert record["pvalue"] == pytest.approx(3 * alone.pvalue, rel=1e-6, abs=0)  # of three spans
    assert faded.monitor.reset().alarm_record is None


def test_the_text_and_the_report_lead_with_the_alarm(faded, tmp_path, capsys):
    found = faded.monitor.result()
    run(["status", str(faded.state)])
    write_report(found, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text().partition("<body>")[2]
    for text in (capsys.readouterr().out, str(found), found._repr_html_(), page):
        order = "Alarm raised", "2025-04-04", "Rate of failed", "Strata that added", "No evidence"
        places = [text.index(words) for words in order]
        assert places == sorted(places) and places[0] < 80


def test_units_have_a_record_too(tmp_path):
    logs = Logs(tmp_path, unit="page", period="ts=1d", window="9d")
    for day in range(3):
        found = logs.add(day, requests(SPRING + day * DAY, 4_000, harm=4 if day == 2 else 1))
    assert found.alarm_record["rates"][0]["ratio"] > 1.5 and str(found).startswith("Alarm raised")


def samples(state, capsys):
    assert run(["status", str(state), "--prometheus"]) == 0
    families = list(text_string_to_metric_families(capsys.readouterr().out))
    assert all(re.fullmatch("streamcit_[a-z_]+", each.name) for each in families)
    assert all(each.type == "gauge" and each.documentation for each in families)
    return [sample for each in families for sample in each.samples]


def test_the_metrics_are_those_of_the_result(faded, capsys):
    put(faded.root / "empty.parquet", b"")
    found = faded.update()
    values = {(s.name[10:], s.labels.get("reason")): s.value for s in samples(faded.state, capsys)}
    assert (values["alarm", None], values["blind", None], values["blocked", None]) == (1, 0, 0)
    assert (values["pvalue", None], values["rows", None]) == (found.pvalue, 8_000)
    assert values["rows_left_out", "before_window"] == 8_000
    assert (values["files_pending", "unfinished"], values["files_pending", "bad"]) == (1, 0)
    newest = time.time() - values["newest_row_age_seconds", None]
    assert newest == pytest.approx(SPRING + 8 * DAY, abs=3_600)
    assert 0 <= values["last_update_age_seconds", None] < 600


def test_the_manual_lists_the_metrics_and_its_rules_use_them(faded, capsys):
    names = {sample.name for sample in samples(faded.state, capsys)}
    docs = Path(__file__).parents[2] / "docs"
    assert set(re.findall(r"streamcit_\w+", (docs / "monitoring.md").read_text())) == names
    block = re.search(r"```yaml\n(.*?)```", (docs / "guides/monitor.md").read_text(), re.DOTALL)
    for rule in yaml.safe_load(block[1])["groups"][0]["rules"]:
        assert set() < set(re.findall(r"streamcit_\w+", rule["expr"])) <= names


def test_users_text_stays_inside_its_label(tmp_path, capsys):
    name = 'a"} 1\nstreamcit_alarm{x="\\n é'
    Monitor(state := tmp_path / "sta\x1bte", name, "y").update({name: [0, 1], "y": [1, 0]})
    (alarm,) = (each for each in samples(state, capsys) if each.name == "streamcit_alarm")
    assert (alarm.value, alarm.labels["x"], alarm.labels["state"][-9:]) == (0, name, "sta\\x1bte")


def test_watch_outlives_a_bad_file_and_ends_when_blind(tmp_path, capsys, monkeypatch):
    logs, days = Logs(tmp_path, period="ts=1d", window="2d"), iter(range(5))
    logs.add("new", requests(SPRING + 9 * DAY))
    put(logs.root / "bad.csv", "ts,build,failed\nnever,a,true\n")
    logs.put("newer", requests(SPRING + 10 * DAY))
    monkeypatch.setattr(time, "sleep", lambda _: logs.put(k := next(days), requests(SPRING + k)))
    command = ["watch", str(logs.state), str(logs.root), "--on-bad-file", "skip", "--check"]
    assert run([*command, "--json"]) == 2
    lines = list(map(json.loads, capsys.readouterr().out.splitlines()))
    assert [bool(line["blind"]) for line in lines] == [False, False, True]
