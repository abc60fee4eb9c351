"""Resident memory. These are single readings, not rounds."""

import time
from collections.abc import Callable, Iterator
from functools import partial

from .. import curl, peers
from ..options import size_name
from ..report import Table, Verdict
from ..rounds import Result
from ..server import Server
from ..workspace import Workspace, make_files
from .workloads import Uploads, download

_IDLE_SECONDS = 3


def resident(workspace: Workspace) -> Iterator[Table]:
    """memory when idle, moving 10 GiB, and listing 100,000 files"""
    size, count = workspace.sizes.huge_file, workspace.sizes.many_files
    # The source is sparse, but an upload is stored at the owner, and may be in the other peer's cache too.
    workspace.need_room(2 * size)
    with (workspace.share / "huge").open("wb") as file:
        file.truncate(size)
    uploads = Uploads(workspace, workspace.share / "huge")
    make_files(workspace.folder("folder"), count)
    owner, direct = peers.start_owner(workspace)
    entry, relayed = peers.start_entry(workspace, owner)
    daemons = {"owner": owner.daemon, "other peer": entry.daemon}

    time.sleep(_IDLE_SECONDS)
    idle = [Result(name, [daemon.resident_mib()]) for name, daemon in daemons.items()]
    yield _table(f"Memory when idle, {_IDLE_SECONDS} s after a sign-in", idle, 40)

    jobs: dict[str, Callable[[Server], object]] = {
        f"GET {size_name(size)}": partial(download, path="huge", size=size),
        f"PUT {size_name(size)}": uploads.measure,
        f"PROPFIND of {count:,} files": lambda server: curl.propfind(
            server, "folder/", count, workspace.scratch
        ),
    }
    for title, job in jobs.items():
        results = []
        for server, busy in ((direct, {"owner, alone": owner.daemon}), (relayed, daemons)):
            for daemon in busy.values():
                daemon.reset_peak()
            job(server)
            results += [Result(name, [daemon.peak_mib()]) for name, daemon in busy.items()]
            uploads.check_and_clear()
            entry.clear_cache()
        yield _table(f"Peak memory in a {title}", results, 128)


def _table(title: str, results: list[Result], limit: int) -> Table:
    most = max(results, key=lambda result: result.median)
    return Table(title, "MiB", results, [Verdict(most.name, most.median, " MiB", "under", limit)])
