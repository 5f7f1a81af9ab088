"""What the readers notice on the way. Notes from different workers add up."""

from collections import Counter
from dataclasses import dataclass, field

from streamcit.counts.values import NUMBER, TEXT, UNTYPED
from streamcit.errors import DataError


@dataclass
class Notes:
    kinds: dict[str, dict[str, str]] = field(default_factory=dict)  # column: kind: first file
    null_spellings: Counter[tuple[str, str]] = field(default_factory=Counter)
    warnings: dict[str, str] = field(default_factory=dict)  # one for each topic
    unfinished: set[str] = field(default_factory=set)

    def saw_kind(self, column: str, kind: str, origin: str) -> None:
        kinds = self.kinds.setdefault(column, {})
        for other, other_origin in kinds.items():
            if UNTYPED not in (kind, other) and kind != other:
                found = "integers or other numbers" if NUMBER in (kind, other) else NUMBER
                first, second = (found if k == NUMBER else k for k in (other, kind))
                raise DataError(
                    f"Column {column!r} holds {first} in {other_origin} but {second} in {origin}. "
                    f"If they are the same labels, read it as {TEXT} with --as-text {column}."
                )
        kinds.setdefault(kind, origin)

    def kind_of(self, column: str) -> str:
        return next((kind for kind in self.kinds.get(column, ()) if kind != UNTYPED), UNTYPED)

    def warn(self, topic: str, sentence: str) -> None:
        # The least sentence is kept, so that the order of the workers does not show.
        self.warnings[topic] = min(sentence, self.warnings.get(topic, sentence))

    def add(self, other: "Notes") -> None:
        for column, kinds in other.kinds.items():
            for kind, origin in kinds.items():
                self.saw_kind(column, kind, origin)
        self.null_spellings.update(other.null_spellings)
        for topic, sentence in other.warnings.items():
            self.warn(topic, sentence)
        self.unfinished |= other.unfinished

    def sentences(self, columns: tuple[str, ...]) -> list[str]:
        sentences = [self.warnings[topic] for topic in sorted(self.warnings)]
        for column in columns:
            spellings = [
                f"{repr(spelling) if spelling else 'an empty field'} ({rows:,} times)"
                for (name, spelling), rows in sorted(self.null_spellings.items())
                if name == column
            ]
            if spellings:
                sentences.append(
                    f"In column {column!r}, these were read as null: {', '.join(spellings)}. "
                    "--null-values changes the spellings."
                )
        return sentences
