"""Statistics on counts. Nothing here knows of files, Arrow or dask.

Start at `independence/summary.py`, which turns strata into all that a test needs.

    tables/         the contingency tables of many strata, in flat arrays
    distributions/  probability distributions: tails, moments, convolutions and random draws
    independence/   the test statistics, the methods that combine them, and the decision
    null/           a statistic's distribution under independence
    pooled/         tests of an effect with the same sign in all strata (Cochran-Mantel-Haenszel)
    effect/         the effect size and its interval
    rates/          rates adjusted for Z, with intervals
    units/          tests for rows that come in clusters, such as users
"""
