"""With 50 ms and 1 Gbit/s between the client's peer and the owner."""

import statistics
import uuid
from collections.abc import Iterator
from functools import partial

from .. import curl, peers
from ..link import MEGABITS, ROUND_TRIP_MS, Link
from ..options import SMALL_FILE, Build, size_name
from ..peers import Peer
from ..report import Table, Verdict
from ..rounds import Contender, alternate, for_each_build
from ..server import Server
from ..workspace import Workspace, file_name, make_files, random_file, require_same
from .workloads import Uploads, download

_REQUESTS = 10


def _start_across(workspace: Workspace, build: Build, link: Link) -> tuple[Peer, Server]:
    """Starts an owner at the far end of the link, and returns an entry peer at the near end."""
    owner = peers.start_owner(workspace, build, host=link.far)[0]
    return peers.start_entry(workspace, owner, link.near)


def small(workspace: Workspace) -> Iterator[Table]:
    """round trips for a small read or write, with 50 ms between the peers"""
    source = make_files(workspace.folder("small"), _REQUESTS + 1, SMALL_FILE)
    names = [file_name(number) for number in range(_REQUESTS + 1)]
    link = Link(workspace)
    turns = len(workspace.options.builds) * (workspace.options.rounds + 1)
    folders = iter([workspace.folder(uuid.uuid4().hex) for _ in range(turns)])

    def milliseconds(answers: list[curl.Transfer]) -> float:
        """The first request only warms the connection."""
        return statistics.mean(answer.seconds for answer in answers[1:]) * 1000

    def write(server: Server) -> float:
        folder = next(folders)
        answers = curl.put(server, [(source / name, f"{folder.name}/{name}") for name in names])
        require_same(source, folder)
        return milliseconds(answers)

    def contenders(build: Build) -> list[Contender]:
        entry, server = _start_across(workspace, build, link)

        def read() -> float:
            return milliseconds(curl.get(server, [f"small/{name}" for name in names], SMALL_FILE))

        return [
            Contender("read, cold", read, server, prepare=entry.clear_cache),
            Contender("read, cached", read, server, prepare=read),
            Contender("write", partial(write, server), server),
        ]

    connect = Contender("plain TCP connect", link.round_trip_ms)
    *results, ping = alternate(workspace, [*for_each_build(workspace, contenders), connect])
    # The target is one round trip. The limit of 1.5 leaves room for the peers' processing time.
    verdicts = [
        Verdict(one.name, one.median / ROUND_TRIP_MS, " round trips", "under", 1.5) for one in results
    ]
    yield Table(f"4 KiB over a round trip of {ROUND_TRIP_MS} ms", "ms", [*results, ping], verdicts, ping)


def large(workspace: Workspace) -> Iterator[Table]:
    """one large transfer each way, over 1 Gbit/s with 50 ms between the peers"""
    size = workspace.sizes.far_file
    workspace.need_room(4 * size)
    uploads = Uploads(workspace, random_file(workspace.share / "large", size))
    link = Link(workspace)
    entries = [_start_across(workspace, build, link) for build in workspace.options.builds]

    def clear() -> None:
        uploads.check_and_clear()
        for entry, _ in entries:
            entry.clear_cache()

    for method, measure in (
        ("GET", lambda server: 8 * download(server, "large", size)),
        ("PUT", lambda server: 8 * uploads.measure(server)),
    ):
        plain = partial(link.plain_tcp, size, download=method == "GET")
        contenders = [
            *(Contender("VOFS", partial(measure, server), server, prepare=clear) for _, server in entries),
            Contender("plain TCP", partial(plain, streams=1)),
            Contender("plain TCP, 4 streams", partial(plain, streams=4)),
        ]
        vofs, tcp, _ = results = alternate(workspace, contenders)
        clear()
        verdict = Verdict("VOFS", 100 * vofs.median / MEGABITS, "% of the link", "at least", 80)
        title = f"{method} {size_name(size)} over {MEGABITS:,} Mbit/s and {ROUND_TRIP_MS} ms"
        yield Table(title, "Mbit/s", results, [verdict], tcp)
