"""Starting a peer, and exposing a folder."""

import ctypes
import os
import select
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from harness.checks import require

from .. import curl, peers
from ..options import SMALL_FILE, Build
from ..report import Table, Verdict
from ..rounds import Result, attach_baselines, for_each_build, in_turns
from ..workspace import Workspace, make_files
from .scale import add_exposures

_WATCH_SECONDS = 3
_IN_ACCESS = 1


def restart(workspace: Workspace) -> Iterator[Table]:
    """start-up with 10,000 exposures"""
    count = workspace.sizes.exposures
    owners = [peers.start_owner(workspace, build)[0] for build in workspace.options.builds]
    path, file = add_exposures(workspace, owners, count)
    turns = [(owner, _results(owner.build, "says it is ready", "has served a GET")) for owner in owners]
    for number in range(workspace.options.rounds):
        for owner, (ready, served) in in_turns(number, turns):
            owner.daemon.stop()
            began = time.perf_counter()
            owner.start()
            ready.values.append(time.perf_counter() - began)
            server = owner.server("VOFS", path=path)
            curl.get(server, [file], SMALL_FILE)
            served.values.append(time.perf_counter() - began)
            served.server_cpu.append(owner.daemon.cpu_seconds())
            curl.propfind(server, "", count, workspace.scratch)
    results = attach_baselines([result for _, both in turns for result in both])
    verdicts = [Verdict(result.name, result.median, " s", "at most", 1) for result in results]
    yield Table(f"Start-up with {count:,} exposures", "s", results, verdicts)


def no_scan(workspace: Workspace) -> Iterator[Table]:
    """that exposing a folder does not read it, then or at the next start"""
    results = attach_baselines(for_each_build(workspace, partial(_count_scans, workspace)))
    verdicts = [Verdict(result.name, result.median, " scans", "at most", 0) for result in results]
    yield Table(f"Whether an exposed folder is read, within {_WATCH_SECONDS} s", "scans", results, verdicts)


def _results(build: Build, *names: str) -> list[Result]:
    return [Result(name, is_baseline=build.is_baseline) for name in names]


def _count_scans(workspace: Workspace, build: Build) -> list[Result]:
    folder = make_files(workspace.folder_of(build) / "unread", 100)
    owner = peers.start_owner(workspace, build)[0]
    exposing, starting = results = _results(build, "on exposing", "at the next start")
    watch = _watch_reads(workspace, folder)
    owner.command("expose", folder, "/unread")
    owner.command("setacl", "-dir", "/unread", "-acl", "teacher", "rl")
    exposing.values.append(_was_read(watch))
    owner.daemon.stop()
    owner.start()
    starting.values.append(_was_read(watch))
    curl.propfind(owner.server("VOFS", path="/unread"), "", 100, workspace.scratch)
    require(_was_read(watch), "inotify did not report a listing, so it cannot detect a scan")
    return results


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
