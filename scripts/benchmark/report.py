"""Tables of results, and whether each result meets its target."""

import math
import operator
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from .rounds import Result

_RELATIONS = {"at least": operator.ge, "at most": operator.le, "under": operator.lt}
TOLERANCE = 0.1
"""By how much a result may be worse than the baseline's before it is flagged."""


@dataclass(frozen=True)
class Verdict:
    what: str
    figure: float
    unit: str
    relation: Literal["at least", "at most", "under"]
    target: float

    @property
    def is_met(self) -> bool:
        return bool(_RELATIONS[self.relation](self.figure, self.target))

    def __str__(self) -> str:
        outcome = "met   " if self.is_met else "MISSED"
        target = f"target: {self.relation} {self.target:g}"
        return f"{outcome}  {self.what}: {_number(self.figure)}{self.unit} ({target})"


@dataclass(frozen=True)
class Comparison:
    """The medians of one measurement with the current build and with the baseline."""

    what: str
    current: float
    baseline: float
    unit: str

    @property
    def ratio(self) -> float:
        if self.baseline == 0:
            return math.inf if self.current else 1
        return self.current / self.baseline

    @property
    def is_regression(self) -> bool:
        """A rate should be high. All other figures are times or sizes, and should be low."""
        return self.ratio < 1 - TOLERANCE if self.unit.endswith("/s") else self.ratio > 1 + TOLERANCE

    def __str__(self) -> str:
        outcome = "WORSE " if self.is_regression else "ok    "
        figures = f"{_number(self.current)} against {_number(self.baseline)} {self.unit}"
        return f"{outcome}  {self.what}: {self.ratio:.2f} x the baseline ({figures})"


@dataclass(frozen=True)
class Table:
    title: str
    unit: str
    results: Sequence[Result]
    verdicts: Sequence[Verdict]
    reference: Result | None = None
    """The result by which the others are divided in the ratio column."""

    @property
    def comparisons(self) -> list[Comparison]:
        return [
            Comparison(result.name, result.median, result.baseline.median, self.unit)
            for result in self.results
            if result.baseline
        ]

    def __str__(self) -> str:
        ratio = f"/ {self.reference.name}" if self.reference else ""
        rows = [[self.unit, "median", "least", "most", ratio, "server CPU s", "client CPU s"]]
        rows += [self._cells(result) for one in self.results for result in (one, one.baseline) if result]
        columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
        widths = [max(map(len, column)) for column in columns]
        lines = [
            "   ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
            for name, *cells in zip(*columns, strict=True)
        ]
        return "\n  ".join([self.title, *lines, *map(str, self.verdicts), *map(str, self.comparisons)])

    def _cells(self, result: Result) -> list[str]:
        spread = [_number(pick(result.values)) if len(result.values) > 1 else "" for pick in (min, max)]
        ratio = f"{result.median / self.reference.median:.2f}" if self.reference else ""
        cpu = [
            f"{statistics.median(used):.3f}" if used else ""
            for used in (result.server_cpu, result.client_cpu)
        ]
        name = f"{result.name} (baseline)" if result.is_baseline else result.name
        return [name, _number(result.median), *spread, ratio, *cpu]


def at_least(share: float, result: Result, reference: Result) -> Verdict:
    ratio = result.median / reference.median
    return Verdict(result.name, ratio, f" x {reference.name}", "at least", share)


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
