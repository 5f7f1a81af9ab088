"""Answer the many small questions of a causal search quickly. Start at `questions.py`."""
