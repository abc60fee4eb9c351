"""VOFS's FUSE mount of another peer's folder, compared with sshfs and `rclone mount`.

Every turn has a new mount with empty caches. A clock for changes stops when the owner has them all, and its
disk is synced.
"""

import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from harness.checks import require
from harness.processes import run

from .. import peers
from ..fuse import Client, mount_vofs, start_clients
from ..link import MEGABITS, Link
from ..options import MIB, size_name
from ..report import Table, Verdict, at_least
from ..rounds import Contender, Result, alternate
from ..workspace import Workspace, make_files, random_file, require_same
from .workloads import run_postmark

_ROUND_TRIP_MS = 20
_FILES_PER_FOLDER = 50
_REPO = Path(__file__).resolve().parents[3]


def near(workspace: Workspace) -> Iterator[Table]:
    """the FUSE mount beside sshfs and rclone mount, over loopback"""
    comparison = _Comparison(workspace, start_clients(workspace, peers.LOOPBACK, peers.LOOPBACK), "loopback")
    yield from comparison.small_files(postmark=2, unpack=1.5, find=1.5)
    yield from comparison.large_file(_times_the_faster(1))


def far(workspace: Workspace) -> Iterator[Table]:
    """the same, over 1 Gbit/s with a round trip of 20 ms"""
    link = Link(workspace, _ROUND_TRIP_MS)
    comparison = _Comparison(workspace, start_clients(workspace, link.near, link.far), f"{_ROUND_TRIP_MS} ms")
    yield from comparison.small_files(postmark=10, unpack=10, find=2)
    yield from comparison.large_file(
        lambda own, _: Verdict(own.name, own.median * 800 / MEGABITS, "% of the link", "at least", 80)
    )


def memory(workspace: Workspace) -> Iterator[Table]:
    """the memory of a peer while its mount is walked, or takes a huge file"""
    count, size = workspace.sizes.walked_files, workspace.sizes.huge_file
    workspace.need_room(2 * size)
    for number in range(count // 1000):
        make_files(workspace.share / "tree" / str(number), 1000)
    entry = peers.start_pair(workspace, workspace.options.builds[0])[0]

    def walk(path: Path) -> None:
        require(
            len(run(["find", path / "tree", "-type", "f", "-printf", "%s"])) == count, "files are missing"
        )

    def write(path: Path) -> None:
        run(["dd", "if=/dev/zero", f"of={path}/huge", "bs=1M", f"count={size // MIB}", "conv=fsync"])
        require((workspace.share / "huge").stat().st_size == size, "the owner lacks the file")

    results = []
    for name, work in ((f"find over {count:,} files", walk), (f"writing {size_name(size)}", write)):
        with mount_vofs(workspace, entry) as mounted:
            entry.daemon.reset_peak()
            work(mounted.path)
            results.append(Result(name, [entry.daemon.peak_mib()]))
    verdicts = [Verdict(result.name, result.median, " MiB", "under", 256) for result in results]
    yield Table("Peak memory of the peer that mounts", "MiB", results, verdicts)


Judge = Callable[[Result, Result], Verdict]
"""Gives the verdict on VOFS's result, which it gets with that of the faster rival."""


def _times_the_faster(factor: float) -> Judge:
    return partial(at_least, factor)


class _Comparison:
    def __init__(self, workspace: Workspace, clients: list[Client], route: str) -> None:
        self._workspace, self._clients, self._route = workspace, clients, route

    def small_files(self, postmark: float, unpack: float, find: float) -> Iterator[Table]:
        workspace = self._workspace
        title = f"Postmark, {workspace.sizes.postmark} files and transactions"
        yield self._table(title, "transactions/s", self._postmark, _times_the_faster(postmark))

        archive, source = workspace.scratch / "source.tar", workspace.scratch / "source"
        source.mkdir()
        run(["tar", "-cf", archive, "-C", _REPO, *workspace.sizes.unpacked_folders])
        count = sum(
            not name.endswith("/") for name in run(["tar", "-xvf", archive, "-C", source]).splitlines()
        )
        measure = partial(self._unpack, archive, source, count)
        yield self._table(f"Unpacking {count} source files", "files/s", measure, _times_the_faster(unpack))

        folders = workspace.sizes.listed_files // _FILES_PER_FOLDER
        for number in range(folders):
            make_files(workspace.share / "tree" / str(number // 10) / str(number), _FILES_PER_FOLDER, 1)
        title = f"First find with sizes, {workspace.sizes.listed_files:,} files in {folders} folders"
        yield self._table(title, "files/s", self._find, _times_the_faster(find))

    def large_file(self, judge: Judge) -> Iterator[Table]:
        size = self._workspace.sizes.large_file
        self._workspace.need_room(4 * size)
        source = random_file(self._workspace.share / "large", size)
        yield self._table(f"Reading {size_name(size)}", "MB/s", partial(self._read, source), judge)
        yield self._table(f"Durably writing {size_name(size)}", "MB/s", partial(self._write, source), judge)

    def _table(self, title: str, unit: str, measure: Callable[[Client], float], judge: Judge) -> Table:
        contenders = [Contender(client.name, partial(measure, client)) for client in self._clients]
        own, *rivals = results = alternate(self._workspace, contenders)
        faster = max(rivals, key=lambda rival: rival.median)
        return Table(f"{title}, over {self._route}", unit, results, [judge(own, faster)], faster)

    def _timed_changes(
        self, client: Client, change: Callable[[Path], object], check: Callable[[Path], object]
    ) -> float:
        """`change` gets an empty folder in the mount, and `check` that folder at the owner."""
        stored = self._workspace.folder(uuid.uuid4().hex)
        with client.mount() as mounted:
            began = time.perf_counter()
            change(mounted.path / stored.name)
            mounted.settle()
            self._workspace.sync()
            seconds = time.perf_counter() - began
            check(stored)
        shutil.rmtree(stored)
        return seconds

    def _postmark(self, client: Client) -> float:
        count = self._workspace.sizes.postmark

        def check(stored: Path) -> None:
            require(not any(stored.iterdir()), f"{client.name} left files that Postmark deleted")

        return count / self._timed_changes(client, partial(run_postmark, count), check)

    def _unpack(self, archive: Path, source: Path, count: int, client: Client) -> float:
        def unpack(folder: Path) -> None:
            run(["tar", "--no-same-owner", "-xf", archive, "-C", folder])

        return count / self._timed_changes(client, unpack, partial(require_same, source))

    def _find(self, client: Client) -> float:
        count = self._workspace.sizes.listed_files
        with client.mount() as mounted:
            began = time.perf_counter()
            sizes = run(["find", mounted.path / "tree", "-type", "f", "-printf", "%s"])
            seconds = time.perf_counter() - began
        require(sizes == "1" * count, f"{client.name} showed other files")
        return count / seconds

    def _read(self, source: Path, client: Client) -> float:
        with client.mount() as mounted:
            began = time.perf_counter()
            run(["cmp", source, mounted.path / source.name])
            return source.stat().st_size / 1e6 / (time.perf_counter() - began)

    def _write(self, source: Path, client: Client) -> float:
        def write(folder: Path) -> None:
            run(["dd", f"if={source}", f"of={folder}/large", "bs=1M", "conv=fsync"])

        seconds = self._timed_changes(client, write, lambda stored: run(["cmp", source, stored / "large"]))
        return source.stat().st_size / 1e6 / seconds
