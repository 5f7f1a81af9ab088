"""The engine for a dask cluster. Start at `engine.py`.

`shuffle.py` plans which task gets which counts, and `exchange.py` moves them between workers.
`results.py` keeps them on a worker meanwhile, and `installs.py` checks the workers' streamcit.
"""
