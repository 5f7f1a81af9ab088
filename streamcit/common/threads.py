"""Make requests in parallel. The threads only wait for a network or a disk."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Output = TypeVar("Output")

_REQUESTS_AT_ONCE = 16


def concurrently(function: Callable[[Item], Output], items: Sequence[Item]) -> list[Output]:
    """Like `map`. After a failure no more calls begin, so an outage is waited for only once."""
    failures: list[BaseException] = []

    def attempt(item: Item) -> Output:
        if failures:
            raise failures[0]
        try:
            return function(item)
        except BaseException as error:
            failures.append(error)
            raise

    if len(items) < 2:
        return list(map(function, items))
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE, "streamcit-request") as pool:
        return list(pool.map(attempt, items))
