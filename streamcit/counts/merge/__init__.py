"""Store counts, split them into shards by the hash of Z, and add them up.

Start at `counts.py`, which defines the counts. `cells.py` adds up equal cells. `partition.py`
defines shards, and the runs of counts from which a shard can be sliced. `label_table.py` keeps a
run small when its keys have long labels.
"""
