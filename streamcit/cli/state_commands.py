"""The commands that work on a state."""

import functools
from typing import Any

import click

import streamcit as library
from streamcit.cli import flags
from streamcit.cli import output as show
from streamcit.cli.help_pages import Command
from streamcit.cli.output import Output, exit_status, progress_bar
from streamcit.config.options import ComparisonKeywords, StateOptions
from streamcit.wording import Facts


@click.command(cls=Command)
@click.argument("state")
@flags.sources
@flags.question(required=False)
@flags.policies
@flags.periods
@flags.single("--batch-id", metavar="ID", help="Names standard input, so that it is counted once.")
@flags.test_options
def update(
    state: str,
    sources: tuple[str, ...],
    batch_id: str | None,
    as_json: bool,
    report: str | None,
    check: bool,
    **options: Any,
) -> int:
    """Count new files into a state. The first call creates it and fixes the question."""
    output = Output(as_json, report)
    with progress_bar() as progress:
        result = library.Monitor(state, progress=progress, **options).update(
            sources, batch_id=batch_id
        )
    output.result(result)
    return exit_status(result) if check else 0


@click.command(cls=Command)
@click.argument("state")
@flags.sources
@flags.question(required=False)
@flags.single(
    "--every", default="60s", metavar="TIME", help="The pause between updates.  [default: 60s]"
)
@flags.policies
@flags.periods
@flags.test_options
def watch(
    state: str,
    sources: tuple[str, ...],
    every: str,
    as_json: bool,
    report: str | None,
    check: bool,
    **options: Any,
) -> int:
    """Keep updating a state, and print a line when it changes."""
    from streamcit.cli.watching import keep_updating
    from streamcit.common.durations import seconds_in

    if "-" in sources:
        raise library.UsageError("watch needs files. For standard input, use update.")
    monitor = functools.cache(lambda: library.Monitor(state, **options))
    if not (seconds := seconds_in("every", every)):
        raise library.UsageError("--every must be above 0. Write it like 30s, 5m or 1h.")
    return keep_updating(lambda: monitor().update(sources), seconds, Output(as_json, report), check)


@click.command(cls=Command)
@click.argument("state")
@flags.flags_of(ComparisonKeywords)
@flags.running
@flags.output
@click.option("--prometheus", is_flag=True, help="Print metrics in Prometheus's text format.")
def status(
    state: str, as_json: bool, report: str | None, check: bool, prometheus: bool, **options: Any
) -> int:
    """Show a state's result, alarm and history. It reads no logs.

    With --check it exits 1 at the alarm, and otherwise 2 if it is blind or updates are blocked.
    """
    if prometheus and as_json:
        raise library.UsageError("Give --prometheus or --json, not both.")
    output = Output(as_json, report)
    result = library.Monitor(state, **options).result()
    output.result(
        result, functools.partial(_show_metrics, state) if prometheus else show.show_status
    )
    if not check:
        return 0
    return exit_status(result) or (2 if result.blocked else 0)


def _show_metrics(state: str, facts: Facts) -> None:
    from streamcit.cli.prometheus import metrics
    from streamcit.common.safe_text import public
    from streamcit.sources.fs.urls import normalise

    click.echo(metrics(facts, public(normalise(state))))


@click.command(cls=Command)
@click.argument("state")
@flags.single("--note", metavar="TEXT", help="What was found or done, for the history.")
@flags.stacked(flags.running, flags.as_json, flags.debug)
def reset(state: str, note: str | None, as_json: bool, **options: Any) -> None:
    """Acknowledge the alarm, and watch only the rows that come from now on."""
    Output(as_json).result(library.Monitor(state, **options).reset(note), show.show_status)


@click.command(cls=Command)
@click.argument("out")
@click.argument("states", nargs=-1, required=True, metavar="STATE...")
@flags.flags_of(StateOptions, only=("copies", "exclude"))
@flags.running
@flags.output
def merge(
    out: str,
    states: tuple[str, ...],
    as_json: bool,
    report: str | None,
    check: bool,
    **options: Any,
) -> int:
    """Join states of one question, from different inputs, into a new state."""
    output = Output(as_json, report)
    with progress_bar() as progress:
        result = library.merge(out, states, progress=progress, **options)
    output.result(result)
    return exit_status(result) if check else 0


COMMANDS = (update, watch, status, reset, merge)
