"""Choose a delimited file's dialect, by trying each candidate on the file's first rows."""

from collections.abc import Iterator, Sequence

from streamcit.sources.reading import TextFormat
from streamcit.sources.text import tokenizer
from streamcit.sources.text.tokenizer import Dialect

USUAL_DELIMITERS = (",", ";", "\t", "|")
OTHER_DELIMITERS = ("\x01", "\x1f", " ", "^", "~", ":")


def given_dialect(delimiter: str, text: TextFormat) -> Dialect:
    return Dialect(delimiter, '"' if text.quote is None else text.quote, text.escape or "")


def fitting_dialect(
    rows: bytes, delimiters: Sequence[str], text: TextFormat, named: int, fields: int
) -> Dialect:
    """Return the first dialect that splits all the rows, or else the one that gets furthest."""
    candidates = [each for delimiter in delimiters for each in _candidates(rows, delimiter, text)]
    if len(candidates) == 1:
        return candidates[0]
    reached = []
    for dialect in candidates:
        whole = rows[: tokenizer.whole_records(rows, dialect)]
        fault = tokenizer.split_fields(whole, dialect, named, fields, [0])[1]
        is_fine = fault.kind == tokenizer.FINE
        if is_fine and len(whole) == len(rows):
            return dialect
        reached.append((len(whole), fields) if is_fine else (fault.at, min(fault.fields, fields)))
    return candidates[reached.index(max(reached))]


def _candidates(rows: bytes, delimiter: str, text: TextFormat) -> Iterator[Dialect]:
    plain = given_dialect(delimiter, text)
    variants = [plain]
    if text.escape is None and b"\\" in rows:
        in_quotes = plain._replace(escape="\\", escapes_unquoted=False)
        variants = [in_quotes, plain] if _escapes_quotes(rows, plain) else [plain, in_quotes]
        variants.append(plain._replace(escape="\\"))
    for variant in variants:
        yield variant
        if delimiter == " ":
            yield variant._replace(has_brackets=True)
            yield variant._replace(is_aligned=True)
    if delimiter == "\x01" and text.quote is None and b'"' in rows:  # Hive never quotes.
        yield plain._replace(quote="")


def _escapes_quotes(rows: bytes, dialect: Dialect) -> bool:
    """Whether the rows have a backslash and a quote that can only be an escaped quote.

    That is so if what follows is not a delimiter, a line end or another quote.
    """
    if not dialect.quote:
        return False
    followers = {part[:1] for part in rows.split(b"\\" + dialect.quote.encode())[1:]}
    return bool(followers - {dialect.quote.encode(), dialect.delimiter.encode(), b"\n", b"\r", b""})
