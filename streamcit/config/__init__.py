"""The options: what users are told of each, and their checked values.

Start at `settings.py`. `Settings.parse` checks the user's keywords once, and gives typed values,
with a module here for each group. `options.py` describes every option for the flags and the docs.
"""
