"""python -m benchmarks [NAME...]: print the tables of docs/benchmarks.md. Exit 1 on a miss."""

import compileall
import importlib
import os
import sys
from pathlib import Path

import streamcit
from examples.local_s3 import s3_environment

NAMES = sorted(
    path.stem
    for path in Path(__file__).parent.glob("[a-z]*.py")
    if "\ndef main(" in path.read_text()
)

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose among {', '.join(NAMES)}.")
    os.environ.update(s3_environment("http://127.0.0.1:9"), HF_HUB_OFFLINE="1")
    compileall.compile_dir(Path(streamcit.__file__).parent, quiet=1)  # As an install does.
    missed = []
    for name in sys.argv[1:] or NAMES:
        print(f"## {name}\n", flush=True)
        if not importlib.import_module(f"benchmarks.{name}").main():
            missed.append(name)
    sys.exit(f"Missed a target in: {', '.join(missed)}" if missed else 0)
