"""A state's status in the text format that Prometheus scrapes."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping

from streamcit.common.safe_text import printable
from streamcit.state.times import start_of
from streamcit.wording import Facts

_PENDING_REASONS = ("young", "unfinished", "overlap", "bad")
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})

# A gauge's value. None gives no sample, and a mapping gives one sample for each `reason` label.
Value = float | None | Mapping[str, float]


def metrics(facts: Facts, state: str) -> str:
    labels = {"state": state, "x": facts["x"], "y": facts["y"]}
    lines = []
    for name, meaning, value in _gauges(facts, time.time()):
        lines += [f"# HELP streamcit_{name} {meaning}", f"# TYPE streamcit_{name} gauge"]
        if isinstance(value, Mapping):
            lines += [_sample(name, {**labels, "reason": key}, own) for key, own in value.items()]
        elif value is not None:
            lines.append(_sample(name, labels, value))
    return "\n".join(lines)


def _gauges(facts: Facts, now: float) -> Iterator[tuple[str, str, Value]]:
    def age(text: str | None) -> float | None:
        return None if text is None else round(now - start_of(text))

    yield "alarm", "1 if the alarm is raised.", int(facts["alarm"])
    yield (
        "blind",
        "1 if the alarm has missed most new rows twice in a row.",
        int(bool(facts["blind"])),
    )
    yield "blocked", "1 if the last update of files failed.", int(bool(facts["blocked"]))
    yield "pvalue", "Of one test of the state's rows. Alert on the alarm instead.", facts["pvalue"]
    yield "rows", "Rows in the result.", facts["rows"]
    yield "rows_watched", "Rows that the alarm is testing.", facts["rows_watched"]
    yield "rows_dropped", "Rows dropped for nulls.", facts["rows_dropped"]
    yield "rows_left_out", "Rows that were read and are not in the result.", facts["rows_left_out"]
    pending = Counter(dict.fromkeys(_PENDING_REASONS, 0))
    pending.update(each["reason"] for each in facts["pending_files"])
    yield "files_pending", "Files that are not counted yet.", pending
    oldest = min(filter(None, (each["modified"] for each in facts["pending_files"])), default=None)
    yield "oldest_pending_file_age_seconds", "Since it was last written, or 0.", age(oldest) or 0
    yield "newest_row_age_seconds", "Of the newest watched row.", age(facts["newest_row"])
    yield "last_update_age_seconds", "Since an update last finished.", age(facts["updated_at"])
    # Unlike an age, this stays true in a file that is no longer being written.
    updated = facts["updated_at"] and start_of(facts["updated_at"])
    yield "last_update_timestamp_seconds", "When an update last finished.", updated


def _sample(name: str, labels: Mapping[str, str], value: float) -> str:
    pairs = ",".join(f'{key}="{_escaped(text)}"' for key, text in labels.items())
    return f"streamcit_{name}{{{pairs}}} {value!r}"


def _escaped(text: str) -> str:
    """Escape a label's value.

    The format can escape only backslashes, quotes and newlines. So other control characters, and
    bytes that are not UTF-8, are first replaced by printable text.
    """
    return "\n".join(map(printable, text.split("\n"))).translate(_ESCAPES)
