"""Counts, and how they are split into shards and added up.

Start at `counts.py`. `partition.py` has the shards, and runs of counts that are sorted by shard.
"""
