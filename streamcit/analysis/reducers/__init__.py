"""Each reducer summarises shards, and turns the total into a part of the `Result`.

Start at `base.py` for the interface. `registry.py` lists the reducers.
"""
