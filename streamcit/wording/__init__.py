"""A result in plain words, for the terminal, the notebook and the report alike.

Start at `views.py`, which puts a whole result together. Everything here works on `Facts`, the
result's JSON form, which the code calls `r`.
"""

from streamcit.wording.phrases import Facts, counted, label, pvalue_text
from streamcit.wording.tables import TextTable, screening_tables
from streamcit.wording.views import html_summary, html_table, plain_text

__all__ = [
    "Facts",
    "TextTable",
    "counted",
    "html_summary",
    "html_table",
    "label",
    "plain_text",
    "pvalue_text",
    "screening_tables",
]
