"""Causal graphs, and the independences that they imply. This package knows nothing of data.

Start at `graph.py`. `text.py` parses dagitty's text and DOT, `inputs.py` takes a graph in any form,
and `separation.py` finds the questions to ask.
"""
