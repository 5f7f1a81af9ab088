"""Bring the JSON of a manifest from an earlier format version up to the current one."""

from typing import Any

from streamcit.common.safe_text import scrubbed
from streamcit.messages import Code, Message, notice
from streamcit.result import PendingFile
from streamcit.sources.columns.periods import NO_TIME
from streamcit.state.alarm import looks

# Older states store warnings without a code, under these topics. A column's name may follow.
_CODES_OF_TOPICS: dict[str, Code] = {
    "absent": "absent_column",
    "case": "case_variants",
    "compressed twice": "compressed_twice",
    "continuous": "continuous_column",
    "cut": "cut_partition_value",
    "empty": "empty_files",
    "encoding": "encoding_guessed",
    "first row": "first_row_unclear",
    "flags": "flag_spellings",
    "header": "header_repeated",
    "new header": "new_header",
    "no time": "no_time",
    "null units": "null_units",
    "own name": "own_name_as_value",
    "quotes": "quotes_span_rows",
    "repeated ids": "repeated_ids",
    "row names": "row_names",
    "rule": "rule_line_skipped",
    "skipped": "skipped_files",
    "title": "title_lines",
    "total": "total_row",
    "twins": "twin_files",
    "word": "word_among_numbers",
    "wrapper": "wrapper_object",
    "zeros": "zero_padded_label",
}


def migrated(body: dict[str, Any]) -> dict[str, Any]:
    for migrate in (_from_version_1, _from_version_2)[body["format_version"] - 1 :]:
        body = migrate(body)
    return body


def with_code(topic: str, warning: Message) -> tuple[str, Message]:
    """The current topic and coded warning, for a warning that was stored without a code."""
    for old, code in _CODES_OF_TOPICS.items():
        if f"{topic} ".startswith(f"{old} "):
            return code + topic.removeprefix(old), notice(code, warning)
    return topic, warning


def _from_version_1(body: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had no periods, resets or fingerprints. Its notes may hold a URL's signature."""
    history = looks.of_version_1(body["history"])
    return body | {
        "null_units": {},
        "kinds": {
            column: {kind: scrubbed(origin) for kind, origin in kinds.items()}
            for column, kinds in body["kinds"].items()
        },
        "warnings": {topic: scrubbed(sentence) for topic, sentence in body["warnings"].items()},
        "periods": [],
        "pvalues_by": None,
        "horizon": NO_TIME,
        "reset": None,
        "history": vars(history),
        "pending": list(map(scrubbed, body["pending"])),
        "files_unknown": int(bool(body["kinds"])),  # The next commit has the exact number.
        "updated_at": history.looks[-1]["time"] if history.looks else None,
        "result": body["result"] and {"made_by": None},
    }


def _from_version_2(body: dict[str, Any]) -> dict[str, Any]:
    """Version 2 stored no separate counts for batches or for rows ahead of the clock.

    Its reset recorded only one period.
    """
    reset, starts = body["reset"], [period["start"] for period in body["periods"]]
    return body | {
        "batches": [],
        "ahead": [],
        "reset": reset and {"first": reset["start"], "closed": [], "added": [reset], "commit": 0},
        "history": vars(looks.of_version_2(body["history"], starts)),
        "balance": None,
        "pending": [
            PendingFile(
                name=name,
                reason="unfinished",
                detail="It is not counted yet.",
                modified=None,
                size=None,
            )
            for name in body["pending"]
        ],
    }
