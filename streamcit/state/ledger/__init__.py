"""The record of every file and batch that a state has seen. Start at `entries.py`."""
