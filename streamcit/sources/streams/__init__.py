"""The bytes of a file, pipe or archive member. Start at `content.py`, which a format reads."""
