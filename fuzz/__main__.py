"""python -m fuzz TARGET [libFuzzer flags], as in: python -m fuzz text -max_total_time=600"""

import contextlib
import importlib
import sys
import tempfile
from pathlib import Path

import atheris

from streamcit import StreamcitError, jit

if __name__ == "__main__":
    for module in ("streamcit.counts.encoding.dictionary", "streamcit.counts.encoding.values"):
        importlib.import_module(module)
    # The parsers' kernels run as Python, so their branches guide the search and bounds are checked.
    jit.kernel = jit.subroutine = lambda function: function
    jit.interpreted_as = lambda twin: jit.kernel
    with atheris.instrument_imports(include=["streamcit.sources"]):
        from fuzz.targets import TARGETS

        for module in ("delimited", "json_records"):
            importlib.import_module(f"streamcit.sources.formats.{module}")
    if len(sys.argv) < 2 or sys.argv[1] not in TARGETS:
        sys.exit(f"Name a target: {', '.join(TARGETS)}.")
    target, seeds = TARGETS[sys.argv[1]]

    def run(data: bytes) -> None:
        with contextlib.suppress(StreamcitError):
            target(data)

    with tempfile.TemporaryDirectory() as corpus:
        for k, seed in enumerate(seeds):
            Path(corpus, str(k)).write_bytes(seed.encode())
        defaults = ["-max_len=400", "-timeout=60", "-print_final_stats=1"]
        atheris.Setup([sys.argv[0], corpus, *defaults, *sys.argv[2:]], run)
        atheris.Fuzz()
