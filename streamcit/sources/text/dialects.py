"""Choose how a delimited file quotes and escapes, by trying each way on its first rows."""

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
    """The first that splits every row into its fields, or else the one that gets furthest."""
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
    ways = [plain]
    if text.escape is None and b"\\" in rows:
        in_quotes = plain._replace(escape="\\", escapes_unquoted=False)
        ways = [in_quotes, plain] if _escapes_quotes(rows, plain) else [plain, in_quotes]
        ways.append(plain._replace(escape="\\"))
    for way in ways:
        yield way
        if delimiter == " ":
            yield way._replace(has_brackets=True)
            yield way._replace(is_aligned=True)
    if delimiter == "\x01" and text.quote is None and b'"' in rows:  # Hive never quotes.
        yield plain._replace(quote="")


def _escapes_quotes(rows: bytes, dialect: Dialect) -> bool:
    """Whether a backslash and a quote stand where no quoted field could end or double its quote."""
    if not dialect.quote:
        return False
    followers = {part[:1] for part in rows.split(b"\\" + dialect.quote.encode())[1:]}
    return bool(followers - {dialect.quote.encode(), dialect.delimiter.encode(), b"\n", b"\r", b""})
