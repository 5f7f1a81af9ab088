"""The null distribution of a summed statistic: its distribution under independence, given margins.

Start at `calibrate.py`, which explains the algorithm with an example, and runs it on the driver.

    profile.py, classes.py           what the workers report about their strata
    class_laws.py, tables.py         exact or sampled distributions, from tables with given margins
    model.py, spectrum.py, jumps.py  an approximation for strata with too many possible tables
    tails.py                         p-values and thresholds from the finished distribution
    g_moments.py                     the null moments of the likelihood ratio statistic
"""
