import numpy as np
import pyarrow as pa

from streamcit import ci_test, ci_test_table

QUICK = {"calibration": "moments"}


def rate_of(table, **options):
    """Level 1 against level 0, for the outcome 1."""
    (rate,) = ci_test_table(table, baseline=0, outcome=1, **QUICK | options).rates
    return rate


def experiment(rows=6_000, seed=0, lifts=(0.0, 0.0, 1.0), arms="ABC"):
    """B's lift differs by country. Users keep their arm, and have a rate of their own."""
    rng = np.random.default_rng(seed)
    user = rng.integers(rows // 6, size=rows)
    country, arm = user % len(lifts), user // len(lifts) % (len(arms) + 1) % len(arms)
    chance = 0.2 * (1 + np.array(lifts)[country] * (arm == 1)) * (0.4 + user % 7 / 5)
    return pa.table(
        {
            "variant": np.array(list(arms))[arm],
            "clicked": rng.random(rows) < chance,
            "country": [f"land {k}" for k in country],
            "hour": rng.integers(4, size=rows),
            "user": user,
        }
    )


def clicks(data, z="hour", **options):
    return ci_test(data, "variant", "clicked", z, **QUICK | options)
