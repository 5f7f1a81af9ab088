"""Whole-process time from S3 beside Polars, behind a proxy that delays every request.

`python -m benchmarks.s3_speed NAME...` runs only some of the layouts.
"""

import asyncio
import contextlib
import os
import sys
import tempfile
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import s3fs

from benchmarks.common import DATA, STREAMCIT, measure, print_table
from benchmarks.peers import G_PEERS
from benchmarks.speed import compare, fastest, peer_command, streamcit_command
from benchmarks.workers import workers
from benchmarks.workloads import SPEED, Columns, Workload, labels, uniform
from examples.local_s3 import BUCKET, local_s3, s3_environment

_DELAYS = (0.03, 0.1)


def _interleaved(rng: np.random.Generator, rows: int) -> Columns:
    """Three unread columns lie among the three that are read."""
    read = uniform(1_000)(rng, rows)
    a, b, c = (pa.array(rng.integers(10**9, size=rows)) for _ in range(3))
    return {"z": read["z"], "a": a, "x": read["x"], "b": b, "c": c, "y": read["y"]}


def _uneven(rng: np.random.Generator, rows: int) -> Columns:
    """Files of 1% to 10 times the usual size, with text strata and an unread payload."""
    rows = int(rows * 10 ** rng.uniform(-2, 1))
    columns = SPEED["ads"].draw(rng, rows)
    return {"payload": labels("request-", rng.integers(10**12, size=rows)), **columns}


LAYOUTS = [
    Workload("tiny-files", uniform(1_000), 2_000 * 2_000, 2_000),
    Workload("interleaved", _interleaved, 120 * 150_000, 120),
    Workload("large-files", uniform(1_000), 20 * 2_000_000, 20),
    Workload("uneven-files", _uneven, 200 * 40_000, 200),
]


@dataclass
class _Delay:
    """A relay on one event loop, so that it takes little of the processor from the readers."""

    port: int
    seconds: float = 0.0
    seen: Counter[str] = field(default_factory=Counter)

    async def relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        answers, requests = await asyncio.open_connection("127.0.0.1", self.port, limit=1 << 20)

        async def forward() -> None:
            while True:  # No request that reads has a body.
                request = await reader.readuntil(b"\r\n\r\n")
                self.seen["requests"] += 1
                await asyncio.sleep(self.seconds)
                requests.write(request)

        async def backward() -> None:
            while data := await answers.read(1 << 20):
                self.seen["bytes"] += len(data)
                writer.write(data)
                await writer.drain()

        hang_up = contextlib.suppress(asyncio.IncompleteReadError, ConnectionError)
        with contextlib.closing(writer), contextlib.closing(requests), hang_up:
            await asyncio.gather(forward(), backward())

    def cost_of(self, command: list[str]) -> str:
        self.seen.clear()
        seconds = measure(command).seconds
        return f"{seconds:.1f} s, {self.seen['requests']:,}, {self.seen['bytes'] / 1e6:.0f} MB"


@contextlib.contextmanager
def _delayed(endpoint: str) -> Iterator[_Delay]:
    """Point the environment at a relay in front of the endpoint."""
    delay, loop = _Delay(int(endpoint.rpartition(":")[2])), asyncio.new_event_loop()
    server = loop.run_until_complete(asyncio.start_server(delay.relay, "127.0.0.1", backlog=1024))
    threading.Thread(target=loop.run_forever, daemon=True).start()
    before, port = dict(os.environ), server.sockets[0].getsockname()[1]
    os.environ.update(s3_environment(f"http://127.0.0.1:{port}"), AWS_ALLOW_HTTP="true")
    try:
        yield delay
    finally:
        os.environ.update(before)
        loop.call_soon_threadsafe(server.close)


def main(names: Sequence[str] = ()) -> bool:
    times, costs, ratios = [], [], []
    with local_s3() as endpoint, _delayed(endpoint) as delay:
        for layout in (each for each in LAYOUTS if not names or each.name in names):
            url = f"s3://{BUCKET}/{layout.name}"
            s3fs.S3FileSystem(endpoint_url=endpoint).put(f"{layout.write(DATA)}/", url, True)
            delay.seconds = _DELAYS[0]
            own = streamcit_command(url)
            polars = peer_command(fastest(G_PEERS["Polars"], url, layout.z), url, layout.z)
            for delay.seconds in _DELAYS:
                found = compare({"own": own, "polars": polars})
                seconds = [each[0] for each in found.values()]
                ratios.append(seconds[0] / seconds[1])
                figures = *(f"{each:.2f} s" for each in seconds), f"{ratios[-1]:.2f}"
                times.append([layout.name, f"{delay.seconds * 1e3:.0f} ms", *figures])
                print(*times[-1], sep=" | ", file=sys.stderr, flush=True)
            delay.seconds = _DELAYS[0]
            with workers(2) as cluster, tempfile.TemporaryDirectory() as state:
                measure(spread := [*own, "--scheduler", cluster.scheduler_address])
                load = [*STREAMCIT, "update", state, url, "-x", "x", "-y", "y", "-z", "z"]
                commands = own, spread, load, polars
                costs.append([layout.name, layout.files, *map(delay.cost_of, commands)])
    print_table(["layout", "delay", "streamcit", "Polars", "ratio"], times)
    print(f"Time, requests and bytes at {_DELAYS[0] * 1e3:.0f} ms:\n")
    print_table(
        ["layout", "files", "local", "two workers", "a state's first load", "Polars"], costs
    )
    return max(ratios) <= 1


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
