"""Every name, keyword, flag, exit status and JSON field of a release is still there.

tests/released/ has a list for each release, written by running this file on it. Never edit one.
"""

import contextlib
import dataclasses
import functools
import inspect
import io
import json
import os
import tempfile
import typing
from pathlib import Path

import pytest

import streamcit
from streamcit import adapters, cli, polynomial
from streamcit.cli.commands import streamcit as command_group

QUESTION = "-x x -y y -z z"
# In this order, from an empty folder.
COMMANDS = (
    "simulate logs --scenario flip --rows 4000 --strata 20",
    "simulate more --scenario flip --rows 300 --strata 20 --seed 1",
    "simulate null --scenario confounded --rows 300 --strata 20",
    "plan --strata 1000 --epsilon 0.05",
    "plan --strata 1000 --cmi 0.05",
    "columns logs",
    f"test logs {QUESTION} --min-effect 0.01",
    f"test logs {QUESTION} --method chi2 --calibration asymptotic --check",
    f"test logs {QUESTION} --zeta 2",
    f"test null {QUESTION} --check",
    f"test logs {QUESTION} --where x=0",
    "test logs -x x -y absent",
    "test absent -x x -y y",
    f"test logs {QUESTION} --alpha 2",
    f"test s3://logs/a {QUESTION}",
    "screen logs -x x,z -y y --check",
    f"update a logs {QUESTION}",
    f"update b more {QUESTION}",
    "update a logs -x y -y x",
    "watch a logs --check",
    "status a --check",
    "merge c a b",
    f"test logs {QUESTION} --by z --baseline 0 --outcome 1 --min-lift 5%",
    "test logs -x x -y y --unit z",
    "test logs -x x -y y --method trend",
    "screen logs -x x -y y --by z --adjust holm",
    f"update d days {QUESTION} --period day=1d --window 7d --on-missing keep --check",
    "reset d --note seen",
    "status d --check --top 1",
)


def callable_surface(name, target):
    with contextlib.suppress(ValueError):  # Exceptions have no signature.
        for place, each in enumerate(inspect.signature(target).parameters.values()):
            is_positional = each.kind is each.POSITIONAL_OR_KEYWORD
            yield f"{name} takes {each.name}" + f" at {place}" * is_positional
            if isinstance(each.default, int | float | str | None) and name != "streamcit.Plan":
                yield f"{name} has the default {each.name}={each.default!r}"


def python_surface():
    for module in (streamcit, adapters, polynomial):
        for short in module.__all__:
            name, target = f"{module.__name__}.{short}", getattr(module, short)
            yield name
            if callable(target):
                yield from callable_surface(name, target)
            if isinstance(target, type):
                yield from (f"{name} is a {base.__name__}" for base in target.__mro__[1:-1])
                for member, value in vars(target).items():
                    if member == "__call__" or (member[0] != "_" and inspect.isfunction(value)):
                        yield from callable_surface(f"{name}.{member}", value)
            if dataclasses.is_dataclass(target):
                yield from (f"{name}.{field.name}" for field in dataclasses.fields(target))
            if isinstance(target, type) and issubclass(target, streamcit.StreamcitError):
                yield f"{name} exits {target.exit_status}"
    for target in (
        streamcit.ci_test,
        streamcit.screen,
        streamcit.merge,
        streamcit.Monitor.__init__,
    ):
        (group,) = typing.get_args(typing.get_type_hints(target)["options"])
        yield from (
            f"{target.__qualname__} takes the option {key}" for key in group.__annotations__
        )


def fields_of(path, value):
    yield path
    if isinstance(value, dict):
        for key, item in value.items():
            yield from fields_of(f"{path}.{key}", item)
    elif isinstance(value, list):
        for item in value:
            yield from fields_of(f"{path}[]", item)
    elif value is not None:
        yield f"{path} is {'number' if type(value) in (int, float) else type(value).__name__}"


def command_surface():
    for name, command in command_group.commands.items():
        for parameter in command.params:
            for flag in parameter.opts:
                yield f"streamcit {name} {flag}"
                yield f"streamcit {name} {flag} is {'' if parameter.required else 'not '}required"
                if parameter.multiple:
                    yield f"streamcit {name} {flag} repeats"
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        streamcit.simulate("days/day=2025-01-01", "flip", rows=4000, strata=20)
        for line in COMMANDS:
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                status = cli.run([*line.split(), "--json"])
            yield f"`{line}` exits {status}"
            if printed.getvalue():
                yield from fields_of(f"{line.split()[0]} JSON", json.loads(printed.getvalue()))


@functools.cache
def surface():
    return {*python_surface(), *command_surface()}


@pytest.mark.parametrize(
    "release", sorted((Path(__file__).parent / "released").iterdir()), ids=os.path.basename
)
def test_nothing_released_is_gone(release):
    promised = set(release.read_text().splitlines())
    assert len(promised) > 500 and sorted(promised - surface()) == []


if __name__ == "__main__":
    print(*sorted(surface()), sep="\n")
