import re
import shlex

from streamcit.cli import run, watching
from streamcit.cli.commands import streamcit
from streamcit.cli.help_pages import EXAMPLES
from tests.support.logs import log, put


def test_every_option_is_under_its_job(capsys):
    assert EXAMPLES.keys() == streamcit.commands.keys()
    for name in EXAMPLES:
        assert run([name, "--help"]) == 0
        page = capsys.readouterr().out
        assert f"\n  streamcit {name}" in page
        if "\nOther:" in page:
            others = re.findall(r"^  (-\S+)", page.partition("\nOther:")[2], re.MULTILINE)
            assert others == ["--debug", "-h,"]


def test_the_examples_run(tmp_path, monkeypatch):
    """`demo` and `compile` take no arguments, and have tests of their own."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(watching, "keep_updating", lambda update, *_: int(not update().rows))
    for seed, name in enumerate(("logs", "europe", "asia")):
        table = log(seed=seed).rename_columns(["variant", "clicked", "country"])
        table = table.append_column("theme", table["variant"][::-1])
        put(tmp_path / f"logs/{name}.parquet", table.append_column("user_id", [range(600)]))
        if seed:
            question = "-x", "variant", "-y", "clicked"
            assert run(["update", name, f"logs/{name}.parquet", *question]) == 0
    for name, arguments in EXAMPLES.items():
        if arguments:
            assert run([name, *shlex.split(arguments)]) == 0, name
