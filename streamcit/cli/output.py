"""Print results to standard output, as text or JSON, and progress and warnings to stderr."""

import contextlib
import json
import logging
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from streamcit import wording
from streamcit.cli.flags import REPEATED_FLAGS
from streamcit.common.safe_text import printable
from streamcit.messages import notice
from streamcit.result import Result, warned, with_flags
from streamcit.wording import Facts, TextTable, alarms, graphs, tables, verdicts, views

if TYPE_CHECKING:
    from streamcit.api import Screening
    from streamcit.graph_check import GraphCheck

_COLOURS = {"dependent": "red", "no_evidence": "cyan", "inconclusive": "yellow"}


class Output:
    def __init__(self, as_json: bool = False, report: str | None = None) -> None:
        self._as_json, self._report = as_json, report
        self._warned: set[str] = set()
        context = click.get_current_context(silent=True)
        self._of_flags = [
            notice("repeated_option", f"{flag} takes one value, so only the last counts: {last!r}.")
            for flag, last in (context.meta.get(REPEATED_FLAGS, ()) if context else ())
        ]
        self.warn(each.with_flags for each in self._of_flags)
        if report is not None:
            from streamcit.report import check_report_path

            check_report_path(report)

    def result(self, result: Result, show: Callable[[Facts], None] | None = None) -> None:
        result = self._as_shown(result)
        self.warn(w for w in result.warnings if w != result.reason or self._as_json)
        self.facts(result.to_dict(), show or show_result)
        self._write_report(result)

    def screening(self, screening: "Screening") -> None:
        screening = replace(screening, results=list(map(self._as_shown, screening)))
        for result in screening:
            self.warn(result.warnings)
        self.facts(screening.to_dict(), show_screening)
        self._write_report(screening)

    def graph_check(self, check: "GraphCheck") -> None:
        check = replace(check, results=list(map(self._as_shown, check)))
        self.warn(graphs.warnings(facts := check.to_dict()))
        self.facts(facts, show_graph_check)
        self._write_report(check)

    def _as_shown(self, result: Result) -> Result:
        return with_flags(warned(result, self._of_flags))

    def facts(self, facts: Facts, show: Callable[[Facts], None]) -> None:
        if self._as_json:
            click.echo(json.dumps(facts, allow_nan=False))
        else:
            show(facts)

    def warn(self, warnings: Iterable[str]) -> None:
        for warning in warnings:
            if warning not in self._warned:
                self._warned.add(warning)
                click.secho(f"Warning: {printable(warning)}", fg="yellow", err=True)

    def _write_report(self, result: "Result | Screening") -> None:
        if self._report is not None:
            from streamcit.report import write_report

            write_report(result, self._report)


def checked_status(results: Sequence[Result]) -> int:
    """The exit status of one-off tests under --check: 1 for dependence, 2 if there were no rows."""
    if not any(result.rows for result in results):
        missing = "rows" if results else "questions"
        click.echo(f"Error: There are no {missing}, so nothing was checked.", err=True)
        return 2
    return int(any(result.verdict == "dependent" for result in results))


def exit_status(result: Result) -> int:
    """The exit status of a state's result under --check: 1 for an alarm, 2 if it is blind."""
    if result.alarm:
        return 1
    return 2 if result.blind else 0


def show_result(facts: Facts) -> None:
    if facts["alarm_record"]:
        click.secho(alarms.headline(facts), fg="red", bold=True)
        click.echo("\n".join(alarms.opening(facts)))
        _show_tables(alarms.span_tables(facts))
        click.echo(f"\n{alarms.about_the_rest(facts)}:")
    click.secho(verdicts.headline(facts), fg=_COLOURS[facts["verdict"]], bold=True)
    click.echo("\n".join(views.opening(facts)) + "\n")
    show_figures(verdicts.figures(facts))
    _show_tables(tables.brief_tables(facts))


def show_status(facts: Facts) -> None:
    show_result(facts)
    _show_tables(tables.history_tables(facts))


def show_screening(facts: Facts) -> None:
    first, *others = tables.screening_tables(facts)
    show_table(first)
    _show_tables(others)


def show_graph_check(facts: Facts) -> None:
    colour = _COLOURS["dependent" if facts["contradicted"] else "no_evidence"]
    click.secho(graphs.headline(facts), fg=colour, bold=True)
    for line in graphs.opening(facts):
        click.echo(line)
    _show_tables(graphs.brief_tables(facts))


def _show_tables(shown: Iterable[TextTable]) -> None:
    for table in shown:
        click.echo()
        show_table(table)


def show_figures(figures: Iterable[tuple[str, str]]) -> None:
    for name, text in figures:
        click.echo(f"  {click.style(f'{name:<12}', dim=True)} {text}")


def show_table(table: TextTable) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column
    from rich.table import Table as RichTable

    columns = (Column(name, overflow="fold") for name in table.header)
    shown = RichTable(*columns, box=box.SIMPLE_HEAD, show_edge=False)
    for row in table.rows:
        shown.add_row(*row)
    # Values must not be read as rich's markup. In a file or a pipe, a row stays on one line.
    width = None if sys.stdout.isatty() else 1_000
    console = Console(markup=False, emoji=False, highlight=False, width=width)
    with console.capture() as capture:
        console.print(shown)
    click.secho(table.title, bold=True)
    click.echo("\n".join(line.rstrip() for line in capture.get().splitlines()))


def show_plan(plan: Facts) -> None:
    strata = wording.counted(plan["strata"], "stratum", "strata")
    shape = f"{strata} of {plan['x_levels']:,} x {plan['y_levels']:,}"
    if plan["epsilon"] is None:
        click.secho(
            f"{plan['rows']:,} rows are too few to be sure of any dependence in {shape}.", bold=True
        )
    else:
        click.secho(
            f"About {plan['rows']:,} rows detect a distance of {plan['epsilon']:.3g} in {shape}.",
            bold=True,
        )
    click.echo(plan["method"] + "\n")
    figures = [
        ("Power", f"{plan['power']:.0%} at alpha {plan['alpha']:g}"),
        ("Paper", f"Theorem {plan['theorem']}: a constant times {plan['paper_bound']:.3g} rows"),
        ("Regime", plan["regime"]),
    ]
    if plan["cmi"] is not None:
        figures.append(("Information", f"enough for {plan['cmi']:.3g} nats or more of I(X; Y | Z)"))
    show_figures(figures)


def show_columns(facts: Facts) -> None:
    rows = [
        (
            wording.label(column["name"]),
            wording.label(column["type"]),
            f"{column['nulls']:,}",
            "cannot be tested" if column["distinct"] is None else f"{column['distinct']:,}",
            ", ".join(map(wording.label, column["examples"])),
        )
        for column in facts["columns"]
    ]
    files = f"{facts['files_sampled']:,} of {wording.counted(facts['files'], 'file')}"
    title = f"In a sample of {facts['rows_sampled']:,} rows from {files}"
    show_table(TextTable(title, ("Column", "Type", "Nulls", "Distinct", "Commonest"), rows))


def show_simulation(facts: Facts) -> None:
    files = wording.counted(facts["files"], "file")
    click.echo(
        f"Wrote {facts['rows']:,} rows of x, y and z, in {files}, to {printable(facts['path'])}."
    )
    truth = (
        f"dependent given z, at a distance of {facts['distance']:.3g}"
        if facts["dependent"]
        else "independent given z"
    )
    click.echo(f"The truth: x and y are {truth}.")


@contextlib.contextmanager
def decisions_logged(with_details: bool) -> Iterator[None]:
    """Send the library's log to standard error, at INFO or, `with_details`, at DEBUG."""
    logger, handler = logging.getLogger("streamcit"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG if with_details else logging.INFO)
    try:
        yield
    finally:
        logger.setLevel(level)
        logger.removeHandler(handler)


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[str, float | None], None] | None]:
    """Yield a callback that draws a temporary progress bar.

    Yield None instead if standard error is not a terminal, or if the log is being written there.
    """
    if not sys.stderr.isatty() or logging.getLogger("streamcit").isEnabledFor(logging.INFO):
        yield None
        return
    from rich import progress
    from rich.console import Console

    from streamcit.jit import while_compiling

    columns = (
        progress.SpinnerColumn(),
        *progress.Progress.get_default_columns()[:3],
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task("Starting", total=None)

        def report(stage: str, share: float | None) -> None:
            changes: dict[str, Any] = {} if share is None else {"total": 1.001, "completed": share}
            bar.update(task, description=stage, **changes)

        with while_compiling(lambda: report("Compiling, on the first run only", None)):
            yield report
