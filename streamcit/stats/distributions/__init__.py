"""Probability distributions, with no knowledge of any test.

`law.py` has discrete distributions and their sums, `curves.py` continuous approximations,
`coin_tails.py` the tails of sums of coin flips, and `sampling.py` seeded random draws.
"""
