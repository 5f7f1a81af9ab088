import datetime
import math
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamcit import Monitor, ci_test, ci_test_table, screen, write_report
from streamcit.report import charts
from tests.support.logs import log

HOSTILE = "</text><img src=x onerror=a()>$x^$"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, _):
        self.tags.append(tag)

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def result(tmp_path):
    monitor = Monitor(tmp_path / "state", "x", "<script>y", by="z")
    for seed in range(3):
        table = log(300, 1, seed, effect=0.3).rename_columns(["x", "<script>y", "z"])
        found = monitor.update(table.set_column(2, "z", pa.array([HOSTILE] * 300)))
    return found


def test_in_a_real_browser(result, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None and not os.environ.get("CI"):
        pytest.skip("needs Chromium")
    write_report(result, tmp_path / "report.html")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --dump-dom" + " --no-sandbox" * (
        os.geteuid() == 0
    )
    offline = ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path}/profile"]
    dom = subprocess.check_output(
        [browser, *flags.split(), *offline, (tmp_path / "report.html").as_uri()],
        stderr=subprocess.DEVNULL,
        text=True,
        timeout=120,
    )
    page = Page(dom)
    # Two charts and one table are of the rows that raised the alarm.
    assert page.tags.count("svg") == 10 and not {
        "img",
        "script",
        "link",
    } & set(page.tags)
    unwrapped = "".join(page.text.split())  # A chart breaks long labels into lines.
    assert (
        unwrapped.count(HOSTILE.replace(" ", "")) == 6 and "Dependent: x and <script>y" in page.text
    )
    assert "alarm boundary" in page.text and not re.search(r"https?:", dom)


def test_in_a_notebook(result):
    page = Page(result._repr_html_())
    assert HOSTILE in page.text and not {"img", "script"} & set(page.tags)


@pytest.mark.parametrize("label", ["$a_b$", r"\(a_b\)"])
def test_a_notebook_cannot_typeset_a_label(label):
    table = {label: [label, "b"] * 20, "y": [1, 0] * 20}
    for shown in (ci_test(table, label, "y"), screen(table, label, "y")):
        html = shown._repr_html_()
        assert label in Page(html).text and label not in html


def test_periods_and_events_are_shown(tmp_path):
    monitor = Monitor(tmp_path / "state", "x", "y", "z", period="day=1d", window="3d")
    for day in range(1, 5):
        days = pa.array([datetime.date(2024, 5, day)] * 600)
        monitor.update(log(seed=day, effect=0.5).append_column("day", days))
    result = monitor.reset(note=HOSTILE)
    write_report(result, tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text())
    assert HOSTILE in page.text and "img" not in page.tags and "Periods" in page.text
    for text in (page.text, str(result)):
        assert all(words in text for words in ("2024-05-04", "Window", result.updated_at))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ci_test(log(0), "x", "y"), "Inconclusive"),
        (lambda: ci_test(log(), "x", "y", "z", method="g"), "No evidence"),
        (lambda: ci_test_table([[[9, 0], [4, 5]], [[9, 0], [9, 0]]], by="z"), "at least"),
        (lambda: screen(log(effect=0.5), ["x", "z"], "y"), "1 of 2 pairs"),
    ],
)
def test_every_kind_of_result_has_a_page(make, words, tmp_path):
    write_report(make(), tmp_path / "report.html")
    assert words in Page((tmp_path / "report.html").read_text()).text


@given(st.floats(-5, 4), st.floats(-9, 2.3))
def test_the_lift_axis_has_three_ticks_or_more(log_least, log_width):
    least = math.exp(log_least)
    ticks = charts._ratio_ticks(least, least * math.exp(math.exp(log_width)))
    assert 3 <= len(ticks) <= 7


def test_long_labels_are_whole_in_the_charts(tmp_path):
    names = {"z": "the country of the billing address", "w": "the campaign that brought the user"}
    table = log(effect=0.5).append_column("w", [["spring sale"] * 600])
    result = ci_test(table.rename_columns(names), "x", "y", list(names.values()))
    write_report(result, tmp_path / "report.html")
    drawn = re.findall("<svg.*?</svg>", (tmp_path / "report.html").read_text(), re.DOTALL)
    text = " ".join(Page("".join(drawn)).text.split())
    assert "the campaign that brought the user=spring sale" in text and "..." not in text
