"""The engine for this machine's threads. Start at `engine.py`."""
