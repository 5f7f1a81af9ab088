"""The parsers behind the readers of delimited text and JSON, which are in `sources/formats/`.

Start at `stream.py`, which cuts a file into blocks of whole records.

For delimited text, `header.py` finds the header, with the help of `dialects.py` and
`resemblance.py`. `sections.py` follows later headers, and `tokenizer.py` splits records into
fields. `vectorised.py` stands in for the tokenizer's kernels until they are compiled.

For JSON, `json_frames.py` finds the objects that are rows, and `json_values.py` parses them.
"""
