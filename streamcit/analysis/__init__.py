"""From counts to a `Result`.

Start at `pipeline.py` for a whole one-off test, and `analysis.py` for one question. Each part of a
result comes from one of the `reducers/`. `search/` answers the many questions of a causal search.
"""
