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
from ..workspace import Workspace, make_files
from .scale import add_exposures

_WATCH_SECONDS = 3
_IN_ACCESS = 1


def restart(workspace: Workspace) -> Iterator[Table]:
    """start-up with 10,000 exposures"""
    count, owner = workspace.sizes.exposures, peers.start_owner(workspace)[0]
    path, file = add_exposures(workspace, owner, count)
    ready, served = results = Result("says it is ready"), Result("has served a GET")
    for _ in range(workspace.options.rounds):
        owner.daemon.stop()
        began = time.perf_counter()
        owner.start()
        ready.values.append(time.perf_counter() - began)
        server = owner.server("VOFS", path=path)
        curl.get(server, [file], SMALL_FILE)
        served.values.append(time.perf_counter() - began)
        served.server_cpu.append(owner.daemon.cpu_seconds())
        curl.propfind(server, "", count, workspace.scratch)
    verdicts = [Verdict(result.name, result.median, " s", "at most", 1) for result in results]
    yield Table(f"Start-up with {count:,} exposures", "s", results, verdicts)


def no_scan(workspace: Workspace) -> Iterator[Table]:
    """that exposing a folder does not read it, then or at the next start"""
    folder, owner = make_files(workspace.work / "unread", 100), peers.start_owner(workspace)[0]
    watch = _watch_reads(workspace, folder)
    owner.command("expose", str(folder), "/unread")
    owner.command("setacl", "-dir", "/unread", "-acl", "teacher", "rl")
    exposing = Result("on exposing", [_was_read(watch)])
    owner.daemon.stop()
    owner.start()
    results = [exposing, Result("at the next start", [_was_read(watch)])]
    curl.propfind(owner.server("VOFS", path="/unread"), "", 100, workspace.scratch)
    require(_was_read(watch), "inotify did not report a listing, so it cannot detect a scan")
    verdicts = [Verdict(result.name, result.median, " scans", "at most", 0) for result in results]
    yield Table(f"Whether an exposed folder is read, within {_WATCH_SECONDS} s", "scans", results, verdicts)


def _watch_reads(workspace: Workspace, folder: Path) -> int:
    libc = ctypes.CDLL(None)
    watch: int = libc.inotify_init1(os.O_CLOEXEC)
    require(watch >= 0, "cannot create an inotify instance")
    workspace.cleanup.callback(os.close, watch)
    require(libc.inotify_add_watch(watch, bytes(folder), _IN_ACCESS) >= 0, f"cannot watch {folder}")
    return watch


def _was_read(watch: int) -> bool:
    """Whether the folder or a file in it was read since the last call, or is in the next seconds."""
    if not select.select([watch], [], [], _WATCH_SECONDS)[0]:
        return False
    os.read(watch, 1 << 20)
    return True
