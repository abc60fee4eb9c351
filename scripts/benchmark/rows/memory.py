"""Resident memory. These are single readings, not rounds."""

import time
from collections.abc import Callable, Iterator
from functools import partial

from .. import curl, peers
from ..options import size_name
from ..peers import Peer
from ..report import Table, Verdict
from ..rounds import Result, attach_baselines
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
    owners = [peers.start_owner(workspace, build) for build in workspace.options.builds]
    pairs = [(*owner, *peers.start_entry(workspace, owner[0])) for owner in owners]

    time.sleep(_IDLE_SECONDS)
    idle = [
        Result(name, [peer.daemon.resident_mib()], is_baseline=peer.build.is_baseline)
        for owner, _, entry, _ in pairs
        for name, peer in (("owner", owner), ("other peer", entry))
    ]
    yield _table(f"Memory when idle, {_IDLE_SECONDS} s after a sign-in", idle, 40)

    def listing(server: Server) -> float:
        return curl.propfind(server, "folder/", count, workspace.scratch)

    jobs: dict[str, Callable[[Server], object]] = {
        f"GET {size_name(size)}": partial(download, path="huge", size=size),
        f"PUT {size_name(size)}": uploads.measure,
        f"PROPFIND of {count:,} files": listing,
    }
    for title, job in jobs.items():
        results = []
        for owner, direct, entry, relayed in pairs:
            both = {"owner": owner, "other peer": entry}
            for server, busy in ((direct, {"owner, alone": owner}), (relayed, both)):
                results += _peaks(job, server, busy)
                uploads.check_and_clear()
                entry.clear_cache()
        yield _table(f"Peak memory in a {title}", results, 128)


def _peaks(job: Callable[[Server], object], server: Server, busy: dict[str, Peer]) -> list[Result]:
    for peer in busy.values():
        peer.daemon.reset_peak()
    job(server)
    return [
        Result(name, [peer.daemon.peak_mib()], is_baseline=server.is_baseline) for name, peer in busy.items()
    ]


def _table(title: str, results: list[Result], limit: int) -> Table:
    results = attach_baselines(results)
    most = max(results, key=lambda result: result.median)
    return Table(title, "MiB", results, [Verdict(most.name, most.median, " MiB", "under", limit)])
