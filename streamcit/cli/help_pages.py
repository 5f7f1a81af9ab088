"""The pages of --help: options grouped by their job, and an example for each command."""

import click

# The common jobs come first, and so do the common flags of each job.
SECTIONS = {
    "The question": "-x -y -z --dag --unit --numeric",
    "What to compare": "--baseline --outcome --by --direction --min-lift --min-effect",
    "Rows and columns": "--where --derive --bin --count --trials --nulls --as-text",
    "Output": "--json --report --check --prometheus --top",
    "The state": "--every --period --window --settle --on-missing --on-bad-file --copies "
    "--batch-id --note",
    "Where it runs": "--scheduler --storage-option --memory-limit --workers --scratch",
    "Reading files": "--exclude --alias --missing-columns --time-format --null-values --columns "
    "--delimiter --decimal --quote --escape --encoding",
    "The statistical method": "--alpha --adjust --method --calibration --seed --zeta",
}
EXAMPLES = {
    "demo": "",
    "columns": "logs/",
    "test": "logs/ -x variant -y clicked -z country --unit user_id",
    "screen": "logs/ -x variant,theme -y clicked -z country",
    "graph": "logs/ --dag 'dag { variant -> clicked; country -> clicked }'",
    "update": "state/ logs/ -x variant -y clicked -z country --check",
    "watch": "state/ logs/ --every 5m",
    "status": "state/ --prometheus",
    "reset": "state/ --note 'Rolled back the canary'",
    "merge": "both/ europe/ asia/",
    "plan": "--strata 1000 --epsilon 0.05",
    "simulate": "simulated/ --scenario flip --rows 1e4",
    "compile": "",
}
_MOST_UNGROUPED = 12  # options


class Command(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Example"):
            # Wrapping would spoil the line for copying.
            formatter.write(f"  streamcit {self.name} {EXAMPLES[str(self.name)]}".rstrip() + "\n")
        records = {
            each.opts[0]: record
            for each in self.get_params(ctx)
            if (record := each.get_help_record(ctx))
        }
        sections = SECTIONS if len(records) > _MOST_UNGROUPED else {}
        for title, flags in sections.items():
            if own := [records.pop(flag) for flag in flags.split() if flag in records]:
                with formatter.section(title):
                    formatter.write_dl(own)
        with formatter.section("Other" if sections else "Options"):
            formatter.write_dl(list(records.values()))


class Group(click.Group):
    command_class = Command

    def list_commands(self, ctx: click.Context) -> list[str]:
        """In the order of the examples, which is that of a user's work."""
        return [name for name in EXAMPLES if name in self.commands]
