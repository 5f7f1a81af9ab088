"""The commands. Each turns flags into one library call, and returns an exit status."""

from typing import Any

import click

import streamcit as library
from streamcit.cli import flags, help_pages, state_commands
from streamcit.cli import output as show
from streamcit.cli.output import Output, progress_bar


@click.group(
    cls=help_pages.Group,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(library.__version__, message="%(prog)s %(version)s")
@click.option(
    "-v", "--verbose", count=True, help="Log each decision to standard error. -vv adds details."
)
@flags.debug
@click.pass_context
def streamcit(context: click.Context, verbose: int) -> None:
    """Is X independent of Y given Z? For logs of any size.

    A SOURCE is a file, folder, glob or URL of logs, a Delta or Iceberg table, or - for standard
    input. A STATE is a folder or URL.

    Exit status: 0 it ran; 1 dependence or alarm, with --check; 2 bad usage or data, or with
    --check no rows or a blind alarm; 3 storage or cluster failure.
    """
    if verbose:
        context.with_resource(show.decisions_logged(with_details=verbose > 1))


for command in state_commands.COMMANDS:
    streamcit.add_command(command)


@streamcit.command()
@flags.debug
def demo() -> None:
    """Write a small log of clicks, and ask six questions of it."""
    from streamcit.cli.demo import run_demo

    run_demo()


@streamcit.command("compile")
@click.option("--shared", is_flag=True, help="Keep the code inside the install, for all its users.")
@flags.debug
def compile_command(shared: bool) -> None:
    """Prepare the kernels, for an image or a shared install."""
    from streamcit.compiling import compile_kernels

    click.echo(f"The kernels are ready in {compile_kernels(shared=shared)}.")


@streamcit.command()
@flags.sources
@flags.question(required=True)
@flags.test_options
def test(
    sources: tuple[str, ...], as_json: bool, report: str | None, check: bool, **options: Any
) -> int:
    """Test whether X is independent of Y given Z."""
    output = Output(as_json, report)
    with progress_bar() as progress:
        result = library.ci_test(sources, progress=progress, **options)
    output.result(result)
    return show.checked_status([result]) if check else 0


@streamcit.command()
@flags.sources
@flags.names("-x", required=True, help="The first columns: repeat it, or write a,b,c.")
@flags.names("-y", required=True, help="The second columns.")
@flags.z_columns
@flags.single(
    "--adjust", default="by", metavar="by|holm", help="Benjamini-Yekutieli (default) or Holm."
)
@flags.test_options
def screen(
    sources: tuple[str, ...], as_json: bool, report: str | None, check: bool, **options: Any
) -> int:
    """Test every X against every Y in one pass, and rank them."""
    output = Output(as_json, report)
    with progress_bar() as progress:
        screening = library.screen(sources, progress=progress, **options)
    output.screening(screening)
    return show.checked_status(screening) if check else 0


@streamcit.command()
@flags.sources
@flags.single(
    "--dag",
    required=True,
    metavar="FILE_OR_TEXT",
    help="The graph, in dagitty's or DOT's text: 'dag { a -> b -> c; b <-> d; u [latent] }'.",
)
@flags.graph_options
def graph(
    sources: tuple[str, ...],
    dag: str,
    as_json: bool,
    report: str | None,
    check: bool,
    **options: Any,
) -> int:
    """Test the independences that a causal graph implies."""
    output = Output(as_json, report)
    with progress_bar() as progress:
        found = library.check_graph(sources, dag, progress=progress, **options)
    output.graph_check(found)
    return show.checked_status(found) if check else 0


@streamcit.command()
@flags.sources
@flags.stacked(flags.text_format, flags.storage, flags.as_json, flags.debug)
def columns(sources: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """List the columns, with types, nulls and distinct values from a sample."""
    from streamcit.config.settings import Settings
    from streamcit.execution.inputs import opened
    from streamcit.sources.describe import describe
    from streamcit.sources.notes import Notes

    reading, notes, output = Settings.parse(options).reading, Notes(), Output(as_json)
    with opened(sources, reading, notes) as pieces:
        output.warn(each.with_flags for each in notes.messages())
        output.facts(describe(pieces, reading), show.show_columns)


@streamcit.command()
@flags.single(
    "--strata", type=flags.INTEGER, required=True, help="The number of distinct Z values."
)
@flags.single("--x-levels", type=flags.INTEGER, default=2, show_default=True)
@flags.single("--y-levels", type=flags.INTEGER, default=2, show_default=True)
@flags.single("--epsilon", type=float, help="The total variation distance to detect.")
@flags.single(
    "--cmi", type=float, metavar="NATS", help="The conditional mutual information to detect."
)
@flags.single("--rows", type=flags.INTEGER, help="The rows at hand: say what they can detect.")
@flags.single("--alpha", type=float, default=0.05, show_default=True)
@flags.single("--power", type=float, default=0.8, show_default=True)
@flags.stacked(flags.as_json, flags.debug)
def plan(as_json: bool, **options: Any) -> None:
    """Say how many rows a test needs, or what it can detect."""
    Output(as_json).facts(library.plan(**options).to_dict(), show.show_plan)


@streamcit.command()
@click.argument("out")
@flags.single(
    "--scenario",
    required=True,
    metavar="NAME",
    help="Such as flip, same, confounded or paper-3-no. Any unknown name lists them all.",
)
@flags.single("--rows", type=flags.INTEGER, required=True)
@flags.single("--strata", type=flags.INTEGER, help="In place of the scenario's own number.")
@flags.single(
    "--effect", type=float, help="In place of the scenario's own; 0 makes X and Y independent."
)
@flags.single("--files", type=flags.INTEGER, help="[default: one for each 4 million rows]")
@flags.single("--seed", type=flags.INTEGER, default=0, show_default=True)
@flags.stacked(flags.storage, flags.as_json, flags.debug)
def simulate(as_json: bool, **options: Any) -> None:
    """Write a Parquet log with a known truth."""
    Output(as_json).facts(library.simulate(**options), show.show_simulation)
