"""What --numeric adds to an analysis.

A numeric Y is counted by rounded value. The reducers for labels see it in a few bins, and further
passes over the counts use the values. A numeric X or Z is binned before it is counted.

    measure.py     a numeric Y's values and bins
    passes.py      the tests that use the order of X or Y, and the means
    listing.py     the means as a result lists them
    leftover.py    the check of a finding against the confounding that bins of Z leave
    unflagged.py   notices a Y that should have been named in --numeric
"""
