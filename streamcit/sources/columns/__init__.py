"""From the columns that a file stores to the variables of a question.

`selection.py` finds the stored columns, `rows.py` filters their rows, and `variables.py` turns
them into labels. `spelling.py` and `times.py` read numbers and times that are stored as text.
"""
