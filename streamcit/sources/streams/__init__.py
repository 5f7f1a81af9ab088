"""The bytes of a file, pipe or archive member, before a format parses them.

Start at `content.py`, whose `Content` is the input of every format. `byte_stream.py` reads the
bytes in order, and `compressions.py` decompresses them.
"""
