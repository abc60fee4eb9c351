"""Pools. The client talks to the keeper, which has no cache of them, and each branch is another peer."""

import shutil
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from harness.checks import require
from harness.processes import run

from .. import curl, peers
from ..options import SMALL_FILE, Build, size_name
from ..peers import LOOPBACK, Host, Peer
from ..report import Table, Verdict, at_least
from ..rounds import Contender, Result, alternate, attach_baselines, each, for_each_build
from ..server import Server
from ..switch import Switch
from ..workspace import Workspace, random_file
from .workloads import download

_LENDERS = 6
_MEGABITS = 100
_ALL_LOOPBACK = (LOOPBACK,) * (1 + _LENDERS)


class Cluster:
    """A keeper, and the peers that lend it space."""

    def __init__(self, workspace: Workspace, build: Build, hosts: Sequence[Host] = _ALL_LOOPBACK) -> None:
        self.keeper = peers.start_owner(workspace, build, host=hosts[0])[0]
        self._offers = workspace.folder_of(build) / "offers"
        self._offers.mkdir()
        self.lenders: list[Peer] = []
        for number, host in enumerate(hosts[1:]):
            code = self.keeper.command("invite", f"lender{number}")
            self.lenders.append(Peer(workspace, build, f"lender{number}", host, "--join", code))
            self.lenders[-1].command("offer", self._offers / str(number), "--size", "1T")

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
        return int(run(["du", "--block-size=1", "--summarize", self._offers]).split()[0])

    def stop_and_free_disk(self) -> None:
        for peer in (self.keeper, *self.lenders):
            peer.daemon.stop()
        shutil.rmtree(self._offers)


def on_disk(workspace: Workspace) -> Iterator[Table]:
    """the space that ec:4+2 takes, and its speed over loopback"""
    size, count = workspace.sizes.large_file, workspace.sizes.durable_files
    clusters = [Cluster(workspace, build) for build in workspace.options.builds]
    workspace.need_room(len(clusters) * size * 2 * (workspace.options.rounds + 3))
    source = random_file(workspace.work / "source", size)
    small = random_file(workspace.scratch / "small", SMALL_FILE)
    pools = {cluster: cluster.pool("ec:4+2", _LENDERS, source) for cluster in clusters}
    readings = [
        Result("all branches", [cluster.bytes_on_disk() / size], is_baseline=server.is_baseline)
        for cluster, server in pools.items()
    ]
    [taken] = attach_baselines(readings)
    verdict = Verdict("disk blocks, with the directory", taken.median, " x the data", "under", 1.55)
    yield Table(f"Space for {size_name(size)} at ec:4+2", "x", [taken], [verdict])
    yield _degraded(workspace, f"GET {size_name(size)} at ec:4+2, over loopback", pools, source)

    names = map(str, range(1 << 30))

    def put_large(server: Server) -> float:
        return size / curl.put(server, [(source, next(names))])[0].seconds / 1e6

    def put_small(server: Server) -> float:
        return count / curl.timed_put(server, [(small, next(names)) for _ in range(count)], 16)

    for title, unit, measure in (
        (f"PUT {size_name(size)}", "MB/s", put_large),
        (f"{count:,} files of 4 KiB, 16 at a time,", "files/s", put_small),
    ):
        results = alternate(workspace, each(list(pools.values()), measure))
        yield Table(f"{title} at ec:4+2, over loopback", unit, results, [])


def over_links(workspace: Workspace) -> Iterator[Table]:
    """reads from a pool whose branches each have a link of 100 Mbit/s"""
    size, switch = workspace.sizes.pooled_file, Switch(workspace, 1 + _LENDERS)
    clusters = [Cluster(workspace, build, switch.hosts) for build in workspace.options.builds]
    source = random_file(workspace.work / "source", size)
    single, stripe, mirror, coded = (
        {cluster: cluster.pool(level, branches, source) for cluster in clusters}
        for level, branches in (("single", 1), ("stripe:4", 4), ("mirror:2", 2), ("ec:4+2", 6))
    )
    for host in range(1, 1 + _LENDERS):
        switch.cap(host, _MEGABITS)

    def reading(name: str, pools: dict[Cluster, Server], second_link: int = _MEGABITS) -> list[Contender]:
        cap = partial(switch.cap, 2, second_link)
        return [Contender(name, partial(download, one, "file", size), one, cap) for one in pools.values()]

    title = f"GET {size_name(size)} over links of {_MEGABITS} Mbit/s"
    one, four = results = alternate(workspace, reading("one branch", single) + reading("stripe:4", stripe))
    yield Table(title, "MB/s", results, [at_least(3.5, four, one)], one)
    yield _degraded(workspace, f"{title}, at ec:4+2", coded, source)

    mirrors = reading("healthy", mirror) + reading("one ten times slower", mirror, _MEGABITS // 10)
    for keeper_link in ("uncapped", "capped too"):
        healthy, slowed = results = alternate(workspace, mirrors)
        verdicts = [at_least(0.8, slowed, healthy)]
        yield Table(
            f"{title}, at mirror:2, the keeper's link {keeper_link}", "MB/s", results, verdicts, healthy
        )
        switch.cap(0, _MEGABITS)


def memory(workspace: Workspace) -> Iterator[Table]:
    """memory while 10 GiB go into a pool at ec:4+2, and out again with two branches lost"""
    size, source = workspace.sizes.huge_file, workspace.work / "source"
    workspace.need_room(size * 8 // 5)
    with source.open("wb") as file:
        file.truncate(size)

    def peaks(build: Build) -> list[Result]:
        cluster = Cluster(workspace, build)
        server = cluster.pool("ec:4+2", _LENDERS, source)
        lender = max(lender.daemon.peak_mib() for lender in cluster.lenders)
        cluster.set_stopped_lenders(2, server)
        curl.require_same(server, "file", source)
        found = {"keeper": cluster.keeper.daemon.peak_mib(), "the largest lender": lender}
        cluster.stop_and_free_disk()
        return [Result(name, [peak], is_baseline=build.is_baseline) for name, peak in found.items()]

    results = attach_baselines(for_each_build(workspace, peaks))
    verdicts = [Verdict(result.name, result.median, " MiB", "under", 256) for result in results]
    yield Table(f"Peak memory to write {size_name(size)} and read it twice", "MiB", results, verdicts)


def _degraded(workspace: Workspace, title: str, pools: dict[Cluster, Server], source: Path) -> Table:
    """Measures reads with no branch lost, with one, and with two."""
    read = partial(download, path="file", size=source.stat().st_size)
    contenders = [
        Contender(name, partial(read, server), server, partial(cluster.set_stopped_lenders, count, server))
        for cluster, server in pools.items()
        for count, name in enumerate(("healthy", "one branch lost", "two lost"))
    ]
    healthy, *others = results = alternate(workspace, contenders)
    for cluster, server in pools.items():
        cluster.set_stopped_lenders(2, server)
        curl.require_same(server, "file", source)
        cluster.set_stopped_lenders(0, server)
    return Table(title, "MB/s", results, [at_least(0.7, one, healthy) for one in others], healthy)
