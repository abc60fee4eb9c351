"""Pools. The client talks to the keeper, which has no cache of them, and each branch is another peer."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from harness.checks import require
from harness.processes import run

from .. import curl, peers
from ..options import SMALL_FILE, size_name
from ..peers import LOOPBACK, Host, Peer
from ..report import Table, Verdict, at_least
from ..rounds import Contender, Result, alternate
from ..server import Server
from ..switch import Switch
from ..workspace import Workspace, random_file
from .workloads import download

_LENDERS = 6
_MEGABITS = 100


class Cluster:
    """A keeper, and the peers that lend it space."""

    def __init__(self, workspace: Workspace, hosts: Sequence[Host] = (LOOPBACK,) * (1 + _LENDERS)) -> None:
        self.workspace, self.keeper = workspace, peers.start_owner(workspace, host=hosts[0])[0]
        self.lenders: list[Peer] = []
        for number, host in enumerate(hosts[1:]):
            code = self.keeper.command("invite", f"lender{number}")
            self.lenders.append(Peer(workspace, f"lender{number}", host, "--join", code))
            self.lenders[-1].command("offer", str(workspace.work / f"offer{number}"), "--size", "1T")

    def pool(self, level: str, branches: int, source: Path | None = None) -> Server:
        """Creates a pool on the first lenders. Stores `source` as `file`, and checks that it reads back."""
        path, named = f"/{level.replace('+', '-')}", [f"--branch=lender{n}" for n in range(branches)]
        self.keeper.command("pool", "create", path, "--level", level, *named)
        self.keeper.command("setacl", "-dir", path, "-acl", "teacher", "rwid")
        server = self.keeper.server(level, path=path)
        if source:
            curl.put(server, [(source, "file")])
            curl.require_same(server, "file", source)
        return server

    def set_stopped_lenders(self, count: int, server: Server) -> None:
        """Stops the last `count` lenders, starts the others, and checks that the keeper has noticed."""
        for number, lender in enumerate(reversed(self.lenders)):
            if number < count:
                lender.daemon.stop()
            elif lender.daemon.process.poll() is not None:
                lender.start()
        status = self.keeper.command("pool", "status", server.url.removeprefix(self.keeper.url))
        require(status.count(" silent ") == count, f"not {count} branches are down: {status}")

    def bytes_on_disk(self) -> int:
        found = run(["du", "--block-size=1", "--summarize", "--total", *self.workspace.work.glob("offer*")])
        return int(found.splitlines()[-1].split()[0])

    def degraded(self, title: str, server: Server, source: Path) -> Table:
        read = partial(download, server, "file", source.stat().st_size)
        contenders = [
            Contender(name, read, server.daemons, partial(self.set_stopped_lenders, count, server))
            for count, name in enumerate(("healthy", "one branch lost", "two lost"))
        ]
        healthy, *others = results = alternate(self.workspace, contenders)
        self.set_stopped_lenders(2, server)
        curl.require_same(server, "file", source)
        self.set_stopped_lenders(0, server)
        return Table(title, "MB/s", results, [at_least(0.7, one, healthy) for one in others], healthy)


def on_disk(workspace: Workspace) -> Iterator[Table]:
    """the space that ec:4+2 takes, and its speed over loopback"""
    size, count, cluster = workspace.sizes.large_file, workspace.sizes.durable_files, Cluster(workspace)
    workspace.need_room(size * 2 * (workspace.options.rounds + 3))
    source, small = (
        random_file(workspace.work / "source", size),
        random_file(workspace.scratch / "small", SMALL_FILE),
    )
    server = cluster.pool("ec:4+2", _LENDERS, source)
    taken = Result("all branches", [cluster.bytes_on_disk() / size])
    verdict = Verdict("disk blocks, with the directory", taken.median, " x the data", "under", 1.55)
    yield Table(f"Space for {size_name(size)} at ec:4+2", "x", [taken], [verdict])
    yield cluster.degraded(f"GET {size_name(size)} at ec:4+2, over loopback", server, source)

    names = map(str, range(1 << 30))

    def put_large() -> float:
        return size / curl.put(server, [(source, next(names))])[0].seconds / 1e6

    def put_small() -> float:
        return count / curl.timed_put(server, [(small, next(names)) for _ in range(count)], 16)

    for title, unit, measure in (
        (f"PUT {size_name(size)}", "MB/s", put_large),
        (f"{count:,} files of 4 KiB, 16 at a time,", "files/s", put_small),
    ):
        results = alternate(workspace, [Contender(server.name, measure, server.daemons)])
        yield Table(f"{title} at ec:4+2, over loopback", unit, results, [])


def over_links(workspace: Workspace) -> Iterator[Table]:
    """reads from a pool whose branches each have a link of 100 Mbit/s"""
    size, switch = workspace.sizes.pooled_file, Switch(workspace, 1 + _LENDERS)
    cluster, source = Cluster(workspace, switch.hosts), random_file(workspace.work / "source", size)
    levels = {"single": 1, "stripe:4": 4, "mirror:2": 2, "ec:4+2": 6}
    single, stripe, mirror, coded = (cluster.pool(level, count, source) for level, count in levels.items())
    for host in range(1, 1 + _LENDERS):
        switch.cap(host, _MEGABITS)

    def reading(name: str, server: Server, second_link: int = _MEGABITS) -> Contender:
        read = partial(download, server, "file", size)
        return Contender(name, read, server.daemons, partial(switch.cap, 2, second_link))

    title = f"GET {size_name(size)} over links of {_MEGABITS} Mbit/s"
    one, four = results = alternate(workspace, [reading("one branch", single), reading("stripe:4", stripe)])
    yield Table(title, "MB/s", results, [at_least(3.5, four, one)], one)
    yield cluster.degraded(f"{title}, at ec:4+2", coded, source)

    mirrors = [reading("healthy", mirror), reading("one ten times slower", mirror, _MEGABITS // 10)]
    for keeper_link in ("uncapped", "capped too"):
        healthy, slowed = results = alternate(workspace, mirrors)
        verdicts = [at_least(0.8, slowed, healthy)]
        yield Table(
            f"{title}, at mirror:2, the keeper's link {keeper_link}", "MB/s", results, verdicts, healthy
        )
        switch.cap(0, _MEGABITS)


def memory(workspace: Workspace) -> Iterator[Table]:
    """memory while 10 GiB go into a pool at ec:4+2, and out again with two branches lost"""
    size, source, cluster = workspace.sizes.huge_file, workspace.work / "source", Cluster(workspace)
    workspace.need_room(size * 8 // 5)
    with source.open("wb") as file:
        file.truncate(size)
    server = cluster.pool("ec:4+2", _LENDERS, source)
    lenders = Result("the largest lender", [max(lender.daemon.peak_mib() for lender in cluster.lenders)])
    cluster.set_stopped_lenders(2, server)
    curl.require_same(server, "file", source)
    results = [Result("keeper", [cluster.keeper.daemon.peak_mib()]), lenders]
    verdicts = [Verdict(result.name, result.median, " MiB", "under", 256) for result in results]
    yield Table(f"Peak memory to write {size_name(size)} and read it twice", "MiB", results, verdicts)
