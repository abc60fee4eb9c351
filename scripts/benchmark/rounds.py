"""Measuring several contenders in alternating rounds."""

import resource
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from harness.processes import Daemon

from .server import Server
from .workspace import Workspace


@dataclass(frozen=True)
class Contender:
    name: str
    measure: Callable[[], float]
    daemons: Sequence[Daemon] = ()
    prepare: Callable[[], object] = lambda: None


@dataclass
class Result:
    name: str
    values: list[float] = field(default_factory=list)
    server_cpu: list[float] = field(default_factory=list)
    client_cpu: list[float] = field(default_factory=list)

    @property
    def median(self) -> float:
        return statistics.median(self.values)


def each(servers: Sequence[Server], measure: Callable[[Server], float]) -> list[Contender]:
    return [Contender(server.name, partial(measure, server), server.daemons) for server in servers]


def alternate(workspace: Workspace, contenders: Sequence[Contender]) -> list[Result]:
    """One round warms up and is not counted. Each round begins with another contender."""
    results = [Result(contender.name) for contender in contenders]
    turns = list(zip(contenders, results, strict=True))
    for number in range(workspace.options.rounds + 1):
        first = number % len(turns)
        for contender, result in turns[first:] + turns[:first]:
            contender.prepare()
            # Otherwise this contender would wait for the previous one's dirty pages to be written.
            workspace.sync()
            server_before, client_before = _server_cpu(contender), _client_cpu()
            value = contender.measure()
            if number > 0:
                result.values.append(value)
                result.client_cpu.append(_client_cpu() - client_before)
                if contender.daemons:
                    result.server_cpu.append(_server_cpu(contender) - server_before)
    return results


def _server_cpu(contender: Contender) -> float:
    return sum(daemon.cpu_seconds() for daemon in contender.daemons)


def _client_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
