"""Turn the columns that a file stores into the variables of a question.

`selection.py` finds the stored columns, `rows.py` filters their rows, and `variables.py` turns
their values into labels. `spelling.py` and `times.py` parse numbers and times that are stored as
text. `filters.py`, `transforms/` and `periods.py` implement `--where`, `--bin` and `--period`.
"""
