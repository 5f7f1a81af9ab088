"""Small parts that every layer uses.

`messages` builds the sentences of errors and warnings, `checks` checks one option's value,
`durations` reads spans of time, `logs` helps to log, and `threads` makes requests in parallel.
"""
