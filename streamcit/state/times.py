"""Convert between seconds since 1970 and the ISO text that a state stores and shows."""

import time

import numpy as np

from streamcit.sources.columns.periods import NO_TIME


def now_text() -> str:
    return time_text(time.time())


def time_text(seconds: float) -> str:
    return f"{np.datetime64(int(seconds), 's')}Z"


def start_text(period: int) -> str | None:
    return None if period == NO_TIME else time_text(period)


def start_of(text: str | None) -> int:
    return NO_TIME if text is None else int(np.datetime64(text[:-1], "s").astype(np.int64))
