"""Statistics on counts. Nothing here knows of files, Arrow or dask.

A stratum is one value of Z, and has a contingency table of X by Y. A level is one value of X or Y.
Start at `independence/summary.py`, which reduces strata to the sums that a test needs.

    tables/              the contingency tables of many strata, in flat arrays
    distributions/       probability distributions: tails, moments, convolutions and random draws
    independence/        the test statistics, the methods that combine them, and the decision
    null/                a statistic's distribution under independence
    pooled/              tests of an effect with one sign in all strata (Cochran-Mantel-Haenszel)
    effect/              the effect size and its interval
    rates/               rates adjusted for Z, with intervals
    units/               tests for rows that come in clusters, such as users
    distinct_values.py   a sketch that counts distinct values in fixed memory
    multiple_testing.py  the rules of Bonferroni, Holm, and Benjamini and Yekutieli
    sample_size.py       the number of rows that a test needs

"The paper" is Canonne, Diakonikolas, Kane and Stewart, "Testing Conditional Independence of
Discrete Distributions" (2018).
"""
