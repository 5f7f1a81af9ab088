"""The warnings and observations that readers collect during a scan."""

from collections import Counter
from dataclasses import dataclass, field

from streamcit.counts.encoding.values import BOOLEAN, NUMBER, TEXT, UNTYPED
from streamcit.errors import DataError
from streamcit.messages import Code, Message, Text, message, notice

# A flag is a column of yes and no. These are the usual ways to spell its two values.
_FLAG_PAIRS = ("true/false", "t/f", "1/0", "yes/no", "y/n", "on/off")
FLAG_SPELLINGS = {spelling: pair for pair in _FLAG_PAIRS for spelling in pair.split("/")}
# In `kinds`, this joins a column's name to that of the derived column whose expression reads it.
IN_EXPRESSION = " in the expression of "


@dataclass
class Notes:
    """What one worker has noticed in its part of the input. `add` merges the workers' notes."""

    # For each column, the kinds of value that it held, each with the first file that had it.
    kinds: dict[str, dict[str, str]] = field(default_factory=dict)
    # The number of rows that were read as null, by column and spelling.
    null_spellings: Counter[tuple[str, str]] = field(default_factory=Counter)
    # By the text of each `!=` or `not in` filter: the rows that it left out for their value, and
    # for being null. A partition that is skipped whole counts as one row.
    filtered_values: Counter[str] = field(default_factory=Counter, kw_only=True)
    filtered_nulls: Counter[str] = field(default_factory=Counter, kw_only=True)
    # One warning for each topic. A topic is a code, and perhaps a subject such as a column's name.
    warnings: dict[str, Message] = field(default_factory=dict)
    unfinished: set[str] = field(default_factory=set)  # URLs of files skipped as incomplete
    # For each flag column, the spellings that it held, each with a file that had it.
    flags: dict[str, dict[str, str]] = field(default_factory=dict)

    def saw_kind(self, column: str, kind: str, origin: str) -> None:
        """Record a column's kind of value, and raise if another file had a conflicting kind."""
        kinds = self.kinds.setdefault(column, {})
        name = column.partition(IN_EXPRESSION)[0]
        for other, other_origin in kinds.items():
            if UNTYPED not in (kind, other) and kind != other:
                found = "integers or other numbers" if NUMBER in (kind, other) else NUMBER
                first, second = (found if k == NUMBER else k for k in (other, kind))
                advice: Text = message(
                    "If they are the same labels, read it as {text} with {--as-text:{column!r}}.",
                    text=TEXT,
                    column=name,
                )
                if {kind, other} == {BOOLEAN, NUMBER}:
                    advice = "true and 1 are different labels, so store it as one type in both."
                raise DataError(
                    f"Column {name!r} holds {first} in {other_origin} but {second} in {origin}. "
                    + advice
                )
        kinds.setdefault(kind, origin)

    def saw_flags(self, column: str, spellings: set[str], origin: str) -> None:
        """Record a flag's spellings, and warn if they are mixed, such as t/f and true/false."""
        if not spellings:
            return
        seen = self.flags.setdefault(column, {})
        for spelling in spellings:
            seen[spelling] = min(origin, seen.get(spelling, origin))
        pairs = {FLAG_SPELLINGS[spelling]: file for spelling, file in sorted(seen.items())}
        if BOOLEAN in self.kinds.get(column, ()):  # A state stores kinds, but not flags.
            pairs.setdefault(_FLAG_PAIRS[0], self.kinds[column][BOOLEAN])
        whole = [pair for pair in pairs if seen.keys() >= set(pair.split("/"))]
        if len(pairs) > 1 and (_FLAG_PAIRS[0] in pairs or len(whole) > 1):
            listed = " and ".join(f"{pair} in {file}" for pair, file in sorted(pairs.items()))
            self.warn(
                "flag_spellings",
                f"Column {column!r} has {listed}. Each spelling counts as a level of its own. If "
                "they mean the same, spell them one way in the files.",
                subject=column,
            )

    def kind_of(self, column: str) -> str:
        return next((kind for kind in self.kinds.get(column, ()) if kind != UNTYPED), UNTYPED)

    def warn(self, code: Code, text: Text, subject: str = "") -> None:
        self._keep(f"{code} {subject}".rstrip(), notice(code, text))

    def _keep(self, topic: str, warning: Message) -> None:
        # Keeping the alphabetically first makes the result independent of the workers' order.
        self.warnings[topic] = min(warning, self.warnings.get(topic, warning))

    def add(self, other: "Notes") -> None:
        for column, kinds in other.kinds.items():
            for kind, origin in kinds.items():
                self.saw_kind(column, kind, origin)
        for column, spellings in other.flags.items():
            for spelling, origin in spellings.items():
                self.saw_flags(column, {spelling}, origin)
        self.null_spellings.update(other.null_spellings)
        self.filtered_values.update(other.filtered_values)
        self.filtered_nulls.update(other.filtered_nulls)
        for topic, sentence in other.warnings.items():
            self._keep(topic, sentence)
        self.unfinished |= other.unfinished

    def messages(self, columns: tuple[str, ...] = (), but: str = "") -> list[Message]:
        """The warnings, but for one topic, and then how these columns' nulls were spelled."""
        found = [self.warnings[topic] for topic in sorted(self.warnings) if topic != but]
        for column in columns:
            spellings = [
                f"{repr(spelling) if spelling else 'an empty field'} ({rows:,} times)"
                for (name, spelling), rows in sorted(self.null_spellings.items())
                if name == column
            ]
            if spellings:
                said = f"In column {column!r}, these were read as null: {', '.join(spellings)}. "
                advice = message("{--null-values} changes the spellings.")
                found.append(notice("null_spellings", said + advice))
        return found
