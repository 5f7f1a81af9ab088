"""The sentences of errors and warnings.

An option is a flag in the command and a keyword in Python. So a `Message` holds its sentence in
both spellings, and whoever shows it chooses one. A template names options in braces:

>>> name = "age"
>>> advice = f"Column {name!r} has nulls. " + message("Use {--nulls:level}.")
>>> advice.with_flags
"Column 'age' has nulls. Use --nulls level."
>>> advice.with_keywords
"Column 'age' has nulls. Use nulls='level'."

Only the template is parsed, so it is always a literal. Users' text is added with `+`, or passed as
a value. A sentence that names no option can stay a plain string.
"""

import re
import string
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

# The kinds of warning. Programs match on these, so none is ever renamed. docs/notices.md has them.
Code = Literal[
    "absent_column",
    "alarm_not_inherited",
    "bad_files",
    "baseline_guessed",
    "binned_z",
    "blind_alarm",
    "blocked_updates",
    "case_variants",
    "compressed_twice",
    "conservative_pvalue",
    "continuous_column",
    "copies_left_out",
    "crowded_strata",
    "cut_partition_value",
    "discrete_null",
    "dominant_unit",
    "empty_files",
    "encoding_guessed",
    "excluded_rows_kept",
    "few_effective_units",
    "few_rows_decide_mean",
    "few_rows_used",
    "few_units",
    "filter_drops_nulls",
    "filter_excludes_nothing",
    "first_load_outside_window",
    "first_row_unclear",
    "flag_spellings",
    "future_rows",
    "grown_copy",
    "header_repeated",
    "inconclusive",
    "kept_rows",
    "late_rows",
    "left_behind_by_copy",
    "level_dropped",
    "levels_grouped",
    "lift_levels_limited",
    "load_unfinished",
    "many_null_units",
    "memory_limit_low",
    "new_header",
    "no_files",
    "no_rates_yet",
    "no_time",
    "not_compared",
    "not_recounted",
    "not_taken_for_copy",
    "null_spellings",
    "null_units",
    "nulls_not_random",
    "other",
    "overlapping_file",
    "own_name_as_value",
    "pending_files",
    "quotes_span_rows",
    "rebuilt_state",
    "recounted_period",
    "repeated_ids",
    "repeated_option",
    "row_id_column",
    "row_id_strata",
    "row_names",
    "rule_line_skipped",
    "segment_levels_limited",
    "segments_omitted",
    "skipped_files",
    "thin_strata",
    "time_drift",
    "title_lines",
    "total_row",
    "twin_files",
    "two_table_logs",
    "uncommitted_files",
    "unresolved_tail",
    "vanished_period",
    "version_1_files",
    "withdrawn_alarm",
    "word_among_numbers",
    "wrapper_object",
    "zero_padded_label",
]

_KEYWORDS_UNLIKE_FLAGS = {"--bin": "bins", "--storage-option": "storage_options"}
_BOOLEANS = {"true": True, "false": False}
_PYTHON_LITERAL = re.compile(r"['\"].*|\{\w+!r\}|[\d.]+", re.DOTALL)
_FORMATTER = string.Formatter()


@dataclass(frozen=True, order=True)
class Message:
    with_flags: str
    with_keywords: str
    code: Code = "other"

    def __str__(self) -> str:
        return self.with_keywords

    def __add__(self, other: "Text") -> "Message":
        end = as_message(other)
        flags, keywords = self.with_flags + end.with_flags, self.with_keywords + end.with_keywords
        return Message(flags, keywords, self.code)

    def __radd__(self, start: str) -> "Message":
        return as_message(start) + self

    def edited(self, edit: Callable[[str], str]) -> "Message":
        """The same change to both spellings."""
        return Message(edit(self.with_flags), edit(self.with_keywords), self.code)

    def to_json(self) -> dict[str, str]:
        return dict(vars(self))

    @staticmethod
    def from_json(stored: str | dict[str, Any]) -> "Message":
        """Earlier releases stored one spelling, as a string."""
        return as_message(stored) if isinstance(stored, str) else Message(**stored)


Text = str | Message


def message(template: str, /, **values: Any) -> Message:
    """Like `str.format`, with `{--flag}` and `{--flag:value}`. A value may be a Message."""
    whole = as_message("")
    for literal, name, spec, conversion in _FORMATTER.parse(template):
        whole += literal
        if name is None:
            continue
        if name.startswith("-"):
            whole += _option(name, spec or "", values)
        elif isinstance(values[name], Message):
            whole += values[name]
        else:
            whole += format(_FORMATTER.convert_field(values[name], conversion), spec or "")
    return whole


def option(keyword: str) -> Message:
    """An option's name, for a sentence that is shared by several options."""
    return _option("--" + keyword.replace("_", "-"), "", {})


def as_message(text: Text) -> Message:
    return text if isinstance(text, Message) else Message(text, text)


def notice(code: Code, text: Text) -> Message:
    """A warning, with the code of its kind."""
    return replace(as_message(text), code=code)


def _option(flag: str, value_template: str, values: dict[str, Any]) -> Message:
    keyword = _KEYWORDS_UNLIKE_FLAGS.get(flag) or flag.lstrip("-").replace("-", "_")
    if not value_template:  # A bare word would pass for prose.
        return Message(flag, keyword if "_" in keyword else f"`{keyword}`")
    value = argument = value_template.format(**values)
    if keyword == "storage_options":
        key, _, setting = value.partition("=")
        argument = repr({key: _BOOLEANS.get(setting, setting)})
    elif not _PYTHON_LITERAL.fullmatch(value_template):
        argument = repr(value)
    return Message(f"{flag} {value}", f"{keyword}={argument}")
