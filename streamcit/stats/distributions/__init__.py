"""Probability distributions, with no knowledge of any test.

law.py             discrete distributions, and the distribution of their sum
curves.py          continuous approximations of a null distribution
hypergeometric.py  the distribution of one cell of a table under independence
saddle_point.py    the tail of a difference of two Poisson counts
coin_tails.py      the tail of a sum of independent Bernoulli variables
sampling.py        seeded random draws
vectorised.py      a numpy version of the kernel in law.py, for a first run
"""
