"""Run the scan and the merge, on this machine or on a cluster, within a memory limit.

Start at `engine.py`, the interface that `local/` and `cluster/` implement. Both run `scan.py` on
the input and `merging.py` on each shard. `inputs.py` opens the data and chooses the engine.
"""
