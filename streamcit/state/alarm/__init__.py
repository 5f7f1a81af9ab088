"""The alarm: its repeated tests, called looks (`looks.py`), and two reasons to distrust it.

`coverage.py` detects new rows that the alarm does not test, and `drift.py` detects confounding by
time.
"""
