"""The options that choose the test and its level."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from streamcit.common.checks import check_alpha, number, one_of, whole
from streamcit.errors import UsageError
from streamcit.messages import message
from streamcit.stats.independence.methods import METHODS

_CALIBRATIONS = ("auto", "moments", "permutation", "bound", "asymptotic")
_MOST_TOP = 10_000


@dataclass(frozen=True)
class MethodOptions:
    method: str = "auto"
    calibration: str = "auto"
    alpha: float = 0.05
    seed: int = 0
    zeta: float | None = None
    min_effect: float | None = None
    top: int = 5

    @staticmethod
    def parse(options: Mapping[str, Any]) -> "MethodOptions":
        own = options.keys() & MethodOptions.__annotations__.keys()
        given = MethodOptions(**{keyword: options[keyword] for keyword in own})
        method = one_of("method", given.method, METHODS)
        calibration = one_of("calibration", given.calibration, _CALIBRATIONS)
        if calibration == "asymptotic" and not METHODS[method].has_textbook_law:
            textbook = _either(name for name, each in METHODS.items() if each.has_textbook_law)
            raise UsageError(
                message(
                    "{--calibration:asymptotic} goes with {--method} {textbook}.",
                    textbook=textbook,
                )
            )
        zeta = effect = None
        if given.zeta is not None:
            zeta = number("zeta", given.zeta, lambda v: 0 < v < 1e100, "above 0")
            if (with_zeta := METHODS[method].with_zeta) is None:
                papers = _either(name for name, each in METHODS.items() if each.with_zeta == name)
                raise UsageError(
                    message("{--zeta} is the paper's threshold: use {papers}.", papers=papers)
                )
            method = with_zeta
        if given.min_effect is not None:
            effect = number(
                "min_effect", given.min_effect, lambda v: 0 <= v < 1, "from 0 to below 1"
            )
        seed, top = whole("seed", given.seed, 0, 2**64 - 1), whole("top", given.top, 0, _MOST_TOP)
        return MethodOptions(method, calibration, check_alpha(given.alpha), seed, zeta, effect, top)

    def check_respects_units(self) -> None:
        """Refuse the options that treat rows as independent, and so cannot go with --unit."""
        if self.zeta is not None:
            raise UsageError(
                message(
                    "{--zeta} is a threshold for independent rows, so {--unit} cannot go with it."
                )
            )
        if not METHODS[self.method].respects_units:
            able = ", ".join(name for name, method in METHODS.items() if method.respects_units)
            raise UsageError(
                f"The method {self.method} takes rows to be independent, "
                + message(
                    "so it cannot respect {--unit}. Choose {--method} among {able}.", able=able
                )
            )
        if self.calibration not in ("auto", "moments"):
            raise UsageError(
                f"The calibration {self.calibration} takes rows to be independent, "
                + message("so it cannot respect {--unit}. Leave {--calibration} out.")
            )

    def check_has_direction(self) -> None:
        """Refuse the options that have no one-sided form."""
        if not METHODS[self.method].pooling or self.calibration not in ("auto", "moments"):
            able = _either(name for name, method in METHODS.items() if method.pooling)
            raise UsageError(
                message(
                    "{--direction} compares rates with the baseline's, so it goes only with "
                    "{--method} {able}, and not with {--calibration} or {--zeta}.",
                    able=able,
                )
            )


def _either(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} or {last}"
