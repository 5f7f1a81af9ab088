"""Transforms, which turn stored columns into the labels of a variable. `--bin` names them.

Start at `base.py` for the interface. `registry.py` lists the transforms, and parses `--bin`.
"""
