"""Worker processes against threads, many small files, and the costs behind a projection."""

from collections import Counter
from dataclasses import replace

from dask.utils import key_split
from distributed import Client, SchedulerPlugin

from benchmarks.common import DATA, measure, print_table, seconds_of
from benchmarks.memory import TENTH
from benchmarks.speed import compare, streamcit_command
from benchmarks.workers import workers
from benchmarks.workloads import SPEED, Workload, uniform

SMALL_FILES = Workload("small-files", uniform(500_000, step=1_000_003), rows=10**7, files=10_000)
LARGE_STRINGS = replace(SPEED["strings"], name="strings-large", rows=2 * 10**8, files=100)


class TaskCounter(SchedulerPlugin):
    def __init__(self) -> None:
        self.tasks: Counter[str] = Counter()

    def transition(self, key: str, start: str, finish: str, *_: object, **__: object) -> None:
        if (start, finish) == ("processing", "memory"):
            self.tasks[key_split(key)] += 1


def _nothing(*_: object) -> None:
    pass


def main() -> bool:
    rows, is_fine = [], True
    with workers(1) as one, workers(2) as two:
        for workload in (SPEED["sparse"], SPEED["strings"], TENTH, LARGE_STRINGS):
            name, path = workload.name, workload.write(DATA)
            on = {
                k: streamcit_command(path, ("z",), "--scheduler", c.scheduler_address)
                for k, c in ((1, one), (2, two))
            }
            measure(on[2])  # The workers load their kernels.
            whole = compare({"one": on[1], "two": on[2], "threads": streamcit_command(path)})
            a, b, c = (seconds for seconds, _ in whole.values())
            rows.append(
                [
                    name,
                    f"{workload.rows:,}",
                    *(f"{v:.2f} s" for v in (a, b, c)),
                    f"{a / b:.2f}",
                    f"{b / c:.2f}",
                ]
            )
            is_fine &= a / b >= 1.6 and b / c <= 1.5
        print_table(
            [
                "workload",
                "rows",
                "1 worker",
                "2 workers",
                "2 threads",
                "1 over 2 workers",
                "workers over threads",
            ],
            rows,
        )

        rows = []
        with Client(two, set_as_default=False) as client:
            for workload in (SMALL_FILES, SPEED["sparse"]):
                path = workload.write(DATA)
                client.register_plugin(TaskCounter(), name=workload.name)
                run = measure(streamcit_command(path, ("z",), "--scheduler", two.scheduler_address))
                seen, stored = (
                    two.scheduler.plugins[workload.name],
                    sum(f.stat().st_size for f in path.iterdir()),
                )
                rows.append(
                    [
                        workload.name,
                        f"{workload.files:,}",
                        f"{stored / 1e6:,.0f} MB",
                        seen.tasks["scan"],
                        seen.tasks.total(),
                        f"{run.peak_bytes / 1e6:.0f} MB",
                        f"{run.seconds:.1f} s",
                    ]
                )
            print_table(
                [
                    "workload",
                    "files",
                    "stored",
                    "scan tasks",
                    "all tasks",
                    "driver's peak",
                    "time",
                ],
                rows,
            )
            seconds = seconds_of(
                lambda: client.gather([client.submit(_nothing, k) for k in range(2_000)])
            )
    print(f"A task that does nothing costs {seconds / 2:.2f} ms.\n")
    return is_fine
