"""The alarm: its looks at the data (`looks.py`), and two reasons to distrust it.

`coverage.py` notices new rows that the alarm does not test, and `drift.py` notices confounding
by time.
"""
