"""Tests and intervals for rows that come in units (clusters), such as the events of one user.

Units are independent, but the rows of one unit may depend on each other. So only rows of different
units are compared. Start at `pairs.py`, which defines that comparison, and at "Units" in
docs/method.md.

    design.py, cells.py      the plan of the test, and the counts split by unit
    summing.py, loading.py   the kernels that reduce a shard to the sums of `sums.py`
    buckets.py               sums of squares over units that span shards
    working_model.py         a second estimate of each variance
    contrast.py              the test of one signed sum, which the next two share
    pooled.py, single.py     the tests of an effect with one sign in all strata, and in one stratum
    quadratic.py             the test of effects whose signs vary
    decision.py, effect.py   the p-value, and the effect size
"""
