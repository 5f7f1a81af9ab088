"""The PC algorithm with our test and with each package's own chi-squared."""

import gzip
import itertools
import logging
import statistics
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable
from importlib.resources import files

import numpy as np
import pandas as pd
from causallearn.search.ConstraintBased.PC import pc
from causallearn.utils.cit import CIT
from pgmpy.causal_discovery import PC
from pgmpy.ci_tests import ChiSquare
from pgmpy.models import DiscreteBayesianNetwork
from pgmpy.readwrite import BIFReader

import streamcit
from benchmarks.common import print_table, seconds_of
from examples.flights import load_flights
from streamcit.adapters import PgmpyTest, register_causallearn

Edges = set[tuple[str, str]]  # An undirected edge is there both ways.
_SEEDS = {"asia": 3, "alarm": 1}
_ALPHA = 0.05


def _pgmpy(frame: pd.DataFrame, test: object) -> Edges:
    search = PC(
        ci_test=test,
        variant="stable",
        significance_level=_ALPHA,
        return_type="pdag",
        show_progress=False,
        n_jobs=1,
    )
    return set(search.fit(frame).causal_graph_.edges())


def causal_learn_edges(frame: pd.DataFrame, test: str) -> Edges:
    graph = pc(frame.to_numpy(), _ALPHA, test, show_progress=False).G.graph
    # -1 is a tail at the row's end. An edge with two heads counts as undirected.
    return {
        (frame.columns[i], frame.columns[j])
        for i, j in np.argwhere((graph == -1) | (graph == 1) & (graph.T == 1))
    }


SEARCHES: dict[str, Callable[[pd.DataFrame], Edges]] = {
    "pgmpy, its chi-squared": lambda frame: _pgmpy(frame, "chi_square"),
    "pgmpy, streamcit": lambda frame: _pgmpy(frame, PgmpyTest(frame)),
    "causal-learn, its chi-squared": lambda frame: causal_learn_edges(frame, "chisq"),
    "causal-learn, streamcit": lambda frame: causal_learn_edges(frame, "streamcit"),
}


def distance(found: Edges, truth: Edges, names: list[str]) -> int:
    """Structural Hamming distance: the pairs whose edge is missing, extra or turned differently."""
    pairs = itertools.combinations(names, 2)
    return sum(
        ((a, b) in found, (b, a) in found) != ((a, b) in truth, (b, a) in truth) for a, b in pairs
    )


def shipped_network(name: str) -> DiscreteBayesianNetwork:
    """From pgmpy's own files; its loader would ask a hub for them."""
    packed = (files("pgmpy") / f"utils/example_models/{name}.bif.gz").read_bytes()
    return BIFReader(string=gzip.decompress(packed).decode()).get_model()


def sample(network: DiscreteBayesianNetwork, rows: int, seed: int) -> pd.DataFrame:
    drawn = network.simulate(rows, seed=seed, show_progress=False)
    return drawn[sorted(drawn)].apply(lambda column: pd.factorize(column)[0])


def _small_frame_milliseconds() -> float:
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {name: rng.integers(k, size=5_000) for name, k in zip("xyzw", (2, 3, 4, 3), strict=True)}
    )
    assert streamcit.ci_test(frame, "x", "y", ["z", "w"]).calibration == "moments"
    return 1e3 * statistics.median(
        seconds_of(lambda: streamcit.ci_test(frame, "x", "y", ["z", "w"])) for _ in range(300)
    )


def _flights_false_alarms(shuffles: int = 20) -> None:
    """Lateness is shuffled within each stratum, so that independence holds exactly."""
    flights, rng, z = load_flights().to_pandas(), np.random.default_rng(0), ["tailnum", "month"]
    frame = flights[["origin", "late", *z]].apply(lambda column: pd.factorize(column)[0])
    frame = frame.sort_values(z, ignore_index=True)
    stratum, rejections = frame.groupby(z).ngroup().to_numpy(), Counter()
    for _ in range(shuffles):
        frame["late"] = frame["late"].to_numpy()[np.argsort(stratum + rng.random(len(frame)))]
        cmh = {"method": "cmh", "calibration": "asymptotic"}
        pvalues = {
            "streamcit": streamcit.ci_test(frame, "origin", "late", z).pvalue,
            "textbook CMH": streamcit.ci_test(frame, "origin", "late", z, **cmh).pvalue,
            "pgmpy chi-squared": ChiSquare(frame).run_test("origin", "late", z)[1],
            "causal-learn chi-squared": CIT(frame.to_numpy(), "chisq")(0, 1, [2, 3]),
        }
        rejections.update({name: int(pvalue <= _ALPHA) for name, pvalue in pvalues.items()})
    print_table(
        [f"false alarms in {shuffles} shuffles", *rejections], [["flights", *rejections.values()]]
    )


def main() -> bool:
    warnings.simplefilter("ignore")
    logging.getLogger("pgmpy").setLevel(logging.ERROR)
    register_causallearn()
    milliseconds = _small_frame_milliseconds()
    print(
        f"One test on a pandas frame of 5,000 rows, where moments suffice: {milliseconds:.1f} ms.\n"
    )
    _flights_false_alarms()
    rows = []
    for name, size in itertools.product(_SEEDS, (1_000, 20_000)):
        network = shipped_network(name)
        truth, runs = set(network.to_pdag().edges()), {search: [] for search in SEARCHES}
        for seed in range(_SEEDS[name]):
            frame = sample(network, size, seed)
            for search, run in SEARCHES.items():
                start = time.perf_counter()
                runs[search].append(
                    (distance(run(frame), truth, list(frame)), time.perf_counter() - start)
                )
        rows.append(
            [
                name,
                f"{size:,}",
                *("{:.1f}, {:.2f} s".format(*np.mean(own, axis=0)) for own in runs.values()),
            ]
        )
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    print_table(["network", "rows", *SEARCHES], rows)
    return milliseconds <= 5
