"""`--derive`: new columns from SQL expressions, which DuckDB evaluates on each batch.

expression.py   checks an expression, and finds the columns that it names
inputs.py       gives those columns the same types in every format
evaluation.py   runs the expression on a batch
sandbox.py      the connection, which can reach nothing outside the batch
"""
