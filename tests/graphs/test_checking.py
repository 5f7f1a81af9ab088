import json

import numpy as np
import pyarrow as pa
import pytest
from statsmodels.stats.multitest import multipletests

from streamcit import DataError, UsageError, check_graph, ci_test, screen, write_report
from streamcit.analysis import passes
from streamcit.cli import run
from tests.api.test_report import HOSTILE, Page
from tests.support.logs import assert_same, put
from tests.support.networks import dag_text, random_network, sample

NETWORK = random_network(7, seed=3)
TABLE = sample(NETWORK, 6_000, seed=0)
REMOVED = [(p, name) for name, node in NETWORK.items() for p in node.parents][-1]
TRUE, WRONG = dag_text(NETWORK), dag_text(NETWORK, without=REMOVED)
BY_HOLM = ("adjusted_pvalue", "verdict", "top_strata")


def assert_as_one_by_one(check, data, numeric=(), **options):
    assert len(check)
    for found in check:
        own = [name for name in numeric if name in (found.x, found.y, *found.z)]
        expected = ci_test(data, found.x, found.y, found.z, numeric=own, **options)
        assert_same(found, expected, but=BY_HOLM)


def test_a_missing_edge_is_named_and_the_true_graph_is_consistent():
    true, wrong = check_graph(TABLE, TRUE), check_graph(TABLE, WRONG)
    assert (true.verdict, wrong.verdict) == ("consistent", "contradicted")
    assert "proves nothing" in str(true)
    assert (wrong[0].x, wrong[0].y) == REMOVED
    assert f"{REMOVED[0]} and {REMOVED[1]} are related" in str(wrong)
    assert_as_one_by_one(wrong, TABLE)
    is_rejected, expected, *_ = multipletests([each.pvalue for each in wrong], method="holm")
    assert [each.adjusted_pvalue for each in wrong] == pytest.approx(expected)
    assert [each.verdict == "dependent" for each in wrong] == list(is_rejected)
    sizes = [each.effect_size for each in wrong if each.verdict == "dependent"]
    assert sizes == sorted(sizes, reverse=True)
    tolerant = check_graph(TABLE, WRONG, min_effect=0.9)
    assert tolerant.verdict == "consistent" and "not surely above 0.9" in str(tolerant)


def test_several_passes_from_s3_on_a_cluster(s3, client, monkeypatch):
    (url, options), stages = s3, set()
    put(f"{url}/a.parquet", TABLE, options)
    monkeypatch.setattr(passes, "_LEAST_CELLS", 300_000)
    own = {"storage_options": options, "progress": lambda stage, _: stages.add(stage)}
    assert_as_one_by_one(check_graph(url, WRONG, client=client, **own), TABLE)
    assert any(stage.startswith("Pass 2 of ") for stage in stages)
    assert_as_one_by_one(check_graph(TABLE.to_reader(), WRONG, memory_limit="500MB"), TABLE)


def test_numeric_nodes_in_every_role_with_units_filters_and_derived_nodes():
    rng = np.random.default_rng(0)
    a, b, c, d, e = rng.normal(size=(5, 3_000)).cumsum(axis=0)
    table = pa.table({"a": a, "b": b, "c": c, "d": d, "e": e, "user": np.arange(3_000) // 2})
    options = {"derive": "f=e > 0", "where": "a < 2", "unit": "user", "numeric": list("abcd")}
    check = check_graph(table, "a -> b -> c -> d -> f", **options)
    assert check.verdict == "consistent" and len(check) == 6
    assert {each.x for each in check if "f" in (each.x, each.y)} == {"f"}
    assert_as_one_by_one(check, table, **options)
    assert check_graph(table, "a -> b -> d -> f; a -> c", **options).verdict == "contradicted"
    screened = screen(table, ["a", "b"], ["b", "c"], numeric=list("abc"))
    assert_as_one_by_one(screened, table, numeric="abc")


@pytest.mark.parametrize("dag", ["n0 -> u -> n1", "n0 -> u -> n1; n0 -> n1", "{n0 n1} -> u"])
@pytest.mark.parametrize("kind", ["parquet", "csv", "jsonl"])
def test_a_node_must_be_a_column_even_if_no_question_names_it(dag, kind, tmp_path):
    frame = TABLE.to_pandas()
    content = {"parquet": TABLE, "csv": frame.to_csv(index=False)}
    lines = frame.to_json(orient="records", lines=True)
    for data in (TABLE, put(tmp_path / f"log.{kind}", content.get(kind, lines))):
        with pytest.raises(DataError, match=r"'u'.*mark it with \[latent\]"):
            check_graph(data, dag)


def test_what_cannot_be_tested_is_said():
    hidden = check_graph(TABLE, "u [latent]; n0 <- u -> n1", numeric="n0")
    assert (hidden.untestable, len(hidden)) == ([("n0", "n1")], 0)
    assert "Nothing to check" in str(hidden) and "n0 and n1" in str(hidden)
    constant = check_graph({"a": [1] * 9, "b": [2] * 9}, "dag { a; b }")
    assert constant.to_dict()["inconclusive"] == 1 and "Nothing was checked" in str(constant)
    with pytest.raises(UsageError, match="suits one question"):
        check_graph(TABLE, TRUE, direction="higher")


def test_the_command(tmp_path, capsys):
    command = ["graph", str(put(tmp_path / "log.parquet", TABLE)), "--dag"]
    assert run([*command, TRUE, "--check"]) == run([*command, WRONG]) == 0
    assert "an edge or a common cause may be missing" in capsys.readouterr().out
    assert run([*command, str(put(tmp_path / "wrong.dag", WRONG)), "--check", "--json"]) == 1
    facts = json.loads(capsys.readouterr().out)
    assert facts["verdict"] == "contradicted" and facts["adjustment"] == "holm"
    assert run([*command, "n0 -> n1", "--check", "--report", str(tmp_path / "a.html")]) == 2
    assert "no questions" in capsys.readouterr().err


def test_the_report_marks_the_pairs_and_keeps_names_as_text(tmp_path):
    table = {HOSTILE: [0, 1] * 40, "b": [0, 1] * 40, "c": [0, 0, 1, 1] * 20}
    pages = {}
    for dag in (f'"{HOSTILE}" -> c <-> b', f'"{HOSTILE}" -> b; c'):
        write_report(check := check_graph(table, dag), tmp_path / "report.html")
        pages[check.verdict] = (tmp_path / "report.html").read_text().partition("<svg")[2]
        for html in (pages[check.verdict], check._repr_html_()):
            assert HOSTILE in Page(html).text and "img" not in Page(html).tags
    assert "#c53030" in pages["contradicted"] and "#c53030" not in pages["consistent"]
