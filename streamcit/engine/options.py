"""The keyword options, checked once at the door."""

import codecs
import difflib
import math
import numbers
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, TypedDict

from streamcit.engine.budget import parse_size
from streamcit.engine.scan import Question, ScanPlan
from streamcit.errors import UsageError
from streamcit.sources import names
from streamcit.sources.bins import parse_bin
from streamcit.sources.filters import Filter
from streamcit.sources.reading import NULL_SPELLINGS, Reading, TextFormat
from streamcit.sources.storage import Storage
from streamcit.stats.design import METHODS

Names = str | Iterable[str] | None
BinSpec = str | int | Sequence[float]

_CALIBRATIONS = ("auto", "moments", "permutation", "bound", "asymptotic")
_CLASSIC_METHODS = ("chi2", "g", "cmh")
_SMALLEST_ALPHA = 1e-15
_MOST_TOP = 10_000


class Options(TypedDict, total=False):
    """docs/reference.md describes each. None always means the default."""

    method: str | None
    calibration: str | None
    alpha: float | None
    seed: int | None
    zeta: float | None
    min_effect: float | None
    top: int | None
    count: str | None
    nulls: str | None
    where: Names
    bins: Mapping[str, BinSpec] | Names
    bin: Mapping[str, BinSpec] | Names  # the flag's own spelling
    as_text: Names
    null_values: Names
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    client: Any
    scheduler: str | None
    workers: int | None
    memory_limit: str | int | None
    scratch: str | os.PathLike[str] | None
    storage_options: Mapping[str, Any] | None
    progress: Callable[[str, float | None], None] | None


@dataclass(frozen=True)
class Testing:
    method: str = "auto"
    calibration: str = "auto"
    alpha: float = 0.05
    seed: int = 0
    zeta: float | None = None
    min_effect: float | None = None
    top: int = 5

    @staticmethod
    def of(options: Mapping[str, Any]) -> "Testing":
        given = Testing(**_picked(Testing, options))
        method = one_of("method", given.method, METHODS)
        calibration = one_of("calibration", given.calibration, _CALIBRATIONS)
        if calibration == "asymptotic" and method not in _CLASSIC_METHODS:
            raise UsageError("--calibration asymptotic goes with --method chi2, g or cmh.")
        zeta = effect = None
        if given.zeta is not None:
            zeta = number("zeta", given.zeta, lambda v: 0 < v < 1e100, "above 0")
            if method in _CLASSIC_METHODS:
                raise UsageError("--zeta is the paper's threshold: use flattened, plain or split.")
            method = "flattened" if method == "auto" else method
        if given.min_effect is not None:
            effect = number(
                "min-effect", given.min_effect, lambda v: 0 <= v < 1, "from 0 to below 1"
            )
        seed, top = whole("seed", given.seed, 0, 2**64 - 1), whole("top", given.top, 0, _MOST_TOP)
        return Testing(method, calibration, check_alpha(given.alpha), seed, zeta, effect, top)


@dataclass(frozen=True)
class Running:
    client: Any = None
    scheduler: str | None = None
    workers: int | None = None
    memory_limit: int | None = None
    scratch: str | None = None
    storage_options: Mapping[str, Any] | None = None
    progress: Callable[[str, float | None], None] | None = None

    @staticmethod
    def of(options: Mapping[str, Any]) -> "Running":
        given = _picked(Running, options)
        if "client" in given and "scheduler" in given:
            raise UsageError("Give client or scheduler, not both.")
        if "client" in given and not hasattr(given["client"], "nthreads"):
            raise UsageError("client must be a distributed.Client. For an address, use scheduler.")
        if "workers" in given:
            given["workers"] = whole("workers", given["workers"], 1, 4096)
        if "memory_limit" in given:
            given["memory_limit"] = parse_size(given["memory_limit"])
        if "scratch" in given:
            given["scratch"] = os.fspath(given["scratch"])
            if not os.path.isdir(given["scratch"]):
                raise UsageError(f"The scratch folder {given['scratch']} does not exist.")
        if not isinstance(given.get("storage_options", {}), Mapping):
            raise UsageError("storage_options must be a dict.")
        return Running(**given)

    @property
    def storage(self) -> Storage:
        return Storage(dict(self.storage_options or {}))


def checked(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that were given, under their one name."""
    for name in options.keys() - Options.__annotations__.keys():
        raise UsageError(f"There is no option {name!r}.{_nearest(name, Options.__annotations__)}")
    given = {name: value for name, value in options.items() if value is not None}
    if "bin" in given and given.setdefault("bins", given["bin"]) is not given.pop("bin"):
        raise UsageError("Give bins or bin, not both.")
    return given


def question(x: Any, y: Any, z: Names) -> Question:
    if not all(isinstance(name, str | numbers.Integral) and name != "" for name in (x, y)):
        raise UsageError(f"x and y must each name one column, not {x!r} and {y!r}.")
    x, y, given = str(x), str(y), listed(z)
    if x == y:
        raise UsageError(f"x and y are the same column, {x!r}. Choose two different ones.")
    for role, name in (("x", x), ("y", y)):
        if name in given:
            raise UsageError(f"Column {name!r} is {role}, so it cannot also be among z.")
    return Question(x, y, tuple(dict.fromkeys(given)))


def scan_plan(questions: Sequence[Question], options: Mapping[str, Any]) -> ScanPlan:
    count = None if options.get("count") is None else str(options["count"])
    labels = list(dict.fromkeys(name for each in questions for name in each.columns))
    if count in labels:
        raise UsageError(f"Column {count!r} holds the counts, so it cannot also be x, y or z.")
    reading = Reading(
        tuple((*each.columns, *([] if count is None else [count])) for each in questions),
        tuple(map(Filter.parse, listed(options.get("where")))),
        {
            _among(name, labels, "--bin"): parse_bin(spec)
            for name, spec in bin_specs(options.get("bins"))
        },
        frozenset(_among(name, labels, "--as-text") for name in listed(options.get("as_text"))),
        text_format(options),
        Running.of(options).storage,
    )
    nulls = one_of("nulls", options.get("nulls", "drop"), ("drop", "level", "error"))
    return ScanPlan(tuple(questions), reading, count, nulls)


def text_format(options: Mapping[str, Any]) -> TextFormat:
    encoding, delimiter, decimal = map(options.get, ("encoding", "delimiter", "decimal"))
    if encoding is not None:
        try:
            "".encode(encoding)
            encoding = codecs.lookup(encoding).name
        except (LookupError, TypeError, ValueError):
            raise UsageError(f"There is no encoding {encoding!r}. Try cp1252 or utf-16.") from None
    if delimiter is not None:
        delimiter = "\t" if delimiter in ("\\t", "tab") else str(delimiter)
        if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
            raise UsageError(f"--delimiter is one ASCII character, or 'tab', not {delimiter!r}.")
    if decimal is not None:
        one_of("decimal", decimal, (".", ","))
    spellings = listed(options.get("null_values", NULL_SPELLINGS))
    # An empty field is null whatever else is: no other spelling for it could be meant.
    return TextFormat(tuple(sorted({"", *spellings})), encoding, delimiter, decimal)


def listed(given: Any) -> list[str]:
    if given is None:
        return []
    is_one = isinstance(given, str) or not isinstance(given, Iterable)
    return [str(item) for item in ([given] if is_one else given)]


def one_of(option: str, value: Any, choices: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        hint = _nearest(str(value), choices)
        raise UsageError(f"--{option} is one of {', '.join(choices)}, not {value!r}.{hint}")
    return value


def number(option: str, value: Any, is_fine: Callable[[float], bool], expected: str) -> float:
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_real or not math.isfinite(value) or not is_fine(float(value)):
        raise UsageError(f"--{option} must be a number {expected}, not {value!r}.")
    return float(value)


def whole(option: str, value: Any, least: int, most: int) -> int:
    is_whole = isinstance(value, numbers.Integral) or (
        isinstance(value, float) and value.is_integer()
    )
    if not is_whole or isinstance(value, bool) or not least <= value <= most:
        raise UsageError(
            f"--{option} must be a whole number from {least} to {most:,}, not {value!r}."
        )
    return int(value)


def check_alpha(alpha: Any) -> float:
    expected = f"between 0 and 1 (at least {_SMALLEST_ALPHA:g}), such as 0.05"
    return number("alpha", alpha, lambda value: _SMALLEST_ALPHA <= value < 1, expected)


def _picked(kind: type, options: Mapping[str, Any]) -> dict[str, Any]:
    return {f.name: options[f.name] for f in fields(kind) if options.get(f.name) is not None}


def _nearest(word: str, choices: Iterable[str]) -> str:
    return "".join(
        f" Did you mean {m!r}?" for m in difflib.get_close_matches(word, list(choices), 1)
    )


def bin_specs(given: Any) -> list[tuple[str, Any]]:
    if isinstance(given, Mapping):
        return [(str(name), spec) for name, spec in given.items()]
    specs = [text.rpartition("=")[::2] for text in listed(given)]
    if not all(name for name, _ in specs) or len(dict(specs)) < len(specs):
        raise UsageError("Give --bin COLUMN=SPEC once for each column, as in --bin age=10.")
    return specs


def _among(name: str, labels: list[str], option: str) -> str:
    if places := names.positions(name, labels):
        return labels[places[0]]
    raise UsageError(
        f"{option} names {name!r}, which is not x, y or among z.{_nearest(name, labels)}"
    )
