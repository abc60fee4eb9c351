"""Measuring several contenders in alternating rounds."""

import resource
import statistics
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

from .options import Build
from .server import Server
from .workspace import Workspace

T = TypeVar("T")


@dataclass(frozen=True)
class Contender:
    name: str
    measure: Callable[[], float]
    server: Server | None = None
    prepare: Callable[[], object] = lambda: None

    @property
    def is_baseline(self) -> bool:
        return self.server is not None and self.server.is_baseline


@dataclass
class Result:
    name: str
    values: list[float] = field(default_factory=list)
    server_cpu: list[float] = field(default_factory=list)
    client_cpu: list[float] = field(default_factory=list)
    is_baseline: bool = False
    baseline: "Result | None" = None
    """The same measurement, made with the baseline build."""

    @property
    def median(self) -> float:
        return statistics.median(self.values)


def each(servers: Sequence[Server], measure: Callable[[Server], float]) -> list[Contender]:
    return [Contender(server.name, partial(measure, server), server) for server in servers]


def for_each_build(workspace: Workspace, make: Callable[[Build], Iterable[T]]) -> list[T]:
    """Joins what `make` returns for the current build and for the baseline."""
    return [item for build in workspace.options.builds for item in make(build)]


def attach_baselines(results: Sequence[Result]) -> list[Result]:
    """Takes each of the baseline's results out of the list, and attaches it to the one of the same name."""
    baselines = {result.name: result for result in results if result.is_baseline}
    return [replace(one, baseline=baselines.get(one.name)) for one in results if not one.is_baseline]


def in_turns(number: int, items: Sequence[T]) -> list[T]:
    """The order for one round. Each round begins with another item."""
    first = number % len(items)
    return [*items[first:], *items[:first]]


def alternate(workspace: Workspace, contenders: Sequence[Contender]) -> list[Result]:
    """Returns the results in order, with baselines attached. One round warms up and is not counted."""
    results = [Result(contender.name, is_baseline=contender.is_baseline) for contender in contenders]
    turns = list(zip(contenders, results, strict=True))
    for number in range(workspace.options.rounds + 1):
        for contender, result in in_turns(number, turns):
            contender.prepare()
            # Otherwise this contender would wait for the previous one's dirty pages to be written.
            workspace.sync()
            server_before, client_before = _server_cpu(contender), _client_cpu()
            value = contender.measure()
            if number > 0:
                result.values.append(value)
                result.client_cpu.append(_client_cpu() - client_before)
                if contender.server:
                    result.server_cpu.append(_server_cpu(contender) - server_before)
    return attach_baselines(results)


def _server_cpu(contender: Contender) -> float:
    return sum(daemon.cpu_seconds() for daemon in contender.server.daemons) if contender.server else 0


def _client_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
