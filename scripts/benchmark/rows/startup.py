"""Starting a peer, and exposing a folder."""

import ctypes
import os
import select
import time
from collections.abc import Iterator
from pathlib import Path

from harness.checks import require

from .. import curl, peers
from ..options import SMALL_FILE
from ..report import Table, Verdict
from ..rounds import Result
from ..stage import Stage, fill
from .scale import add_exposures

_WATCH_SECONDS = 3
_IN_ACCESS = 1


def restart(stage: Stage) -> Iterator[Table]:
    """start-up with 10,000 exposures"""
    count, owner = stage.sizes.exposures, peers.start_owner(stage)[0]
    path, file = add_exposures(stage, owner, count)
    ready, served = results = Result("says it is ready"), Result("has served a GET")
    for _ in range(stage.options.rounds):
        owner.daemon.stop()
        began = time.perf_counter()
        owner.start()
        ready.values.append(time.perf_counter() - began)
        server = owner.server("VOFS", path=path)
        curl.get(server, [file], SMALL_FILE)
        served.values.append(time.perf_counter() - began)
        served.server_cpu.append(owner.daemon.cpu_seconds())
        curl.propfind(server, "", count, stage.scratch)
    verdicts = [Verdict(result.name, result.median, " s", "at most", 1) for result in results]
    yield Table(f"Start-up with {count:,} exposures", "s", results, verdicts)


def no_scan(stage: Stage) -> Iterator[Table]:
    """that exposing a folder does not read it, then or at the next start"""
    folder, owner = fill(stage.work / "unread", 100), peers.start_owner(stage)[0]
    watch = _watch_reads(stage, folder)
    owner.command("expose", str(folder), "/unread")
    owner.command("setacl", "-dir", "/unread", "-acl", "teacher", "rl")
    exposing = Result("on exposing", [_was_read(watch)])
    owner.daemon.stop()
    owner.start()
    results = [exposing, Result("at the next start", [_was_read(watch)])]
    curl.propfind(owner.server("VOFS", path="/unread"), "", 100, stage.scratch)
    require(_was_read(watch), "inotify misses even a listing, so it proves nothing here")
    verdicts = [Verdict(result.name, result.median, " scans", "at most", 0) for result in results]
    yield Table(f"Whether an exposed folder is read, within {_WATCH_SECONDS} s", "scans", results, verdicts)


def _watch_reads(stage: Stage, folder: Path) -> int:
    libc = ctypes.CDLL(None)
    watch: int = libc.inotify_init1(os.O_CLOEXEC)
    require(watch >= 0, "there is no inotify instance to be had")
    stage.undo.callback(os.close, watch)
    require(libc.inotify_add_watch(watch, bytes(folder), _IN_ACCESS) >= 0, f"cannot watch {folder}")
    return watch


def _was_read(watch: int) -> bool:
    """Whether the folder or a file in it was read since the last call, or is in the next seconds."""
    if not select.select([watch], [], [], _WATCH_SECONDS)[0]:
        return False
    os.read(watch, 1 << 20)
    return True
