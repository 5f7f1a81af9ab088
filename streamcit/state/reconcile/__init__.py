"""Decide what an update does with each file. Start at `plan.py`, which has a worked example.

Nothing here reads or writes a file, or reads the clock.
"""
