"""With 50 ms and 1 Gbit/s between the client's peer and the owner."""

import statistics
import uuid
from collections.abc import Iterator
from functools import partial

from .. import curl, peers
from ..link import MEGABITS, ROUND_TRIP_MS, Link
from ..options import SMALL_FILE, size_name
from ..report import Table, Verdict
from ..rounds import Contender, alternate
from ..workspace import Workspace, file_name, make_files, random_file, require_same
from .workloads import Uploads, download

_REQUESTS = 10


def small(workspace: Workspace) -> Iterator[Table]:
    """round trips for a small read or write, with 50 ms between the peers"""
    source = make_files(workspace.folder("small"), _REQUESTS + 1, SMALL_FILE)
    names = [file_name(number) for number in range(_REQUESTS + 1)]
    link = Link(workspace)
    owner = peers.start_owner(workspace, host=link.far)[0]
    entry, server = peers.start_entry(workspace, owner, link.near)

    def milliseconds(answers: list[curl.Transfer]) -> float:
        """The first request only warms the connection."""
        return statistics.mean(answer.seconds for answer in answers[1:]) * 1000

    def read() -> float:
        return milliseconds(curl.get(server, [f"small/{name}" for name in names], SMALL_FILE))

    def write() -> float:
        folder = next(folders)
        answers = curl.put(server, [(source / name, f"{folder.name}/{name}") for name in names])
        require_same(source, folder)
        return milliseconds(answers)

    folders = iter([workspace.folder(uuid.uuid4().hex) for _ in range(workspace.options.rounds + 1)])
    contenders = [
        Contender("read, cold", read, server.daemons, prepare=entry.clear_cache),
        Contender("read, cached", read, server.daemons, prepare=read),
        Contender("write", write, server.daemons),
    ]
    *results, ping = alternate(workspace, [*contenders, Contender("plain TCP connect", link.round_trip_ms)])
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
    owner = peers.start_owner(workspace, host=link.far)[0]
    entry, server = peers.start_entry(workspace, owner, link.near)

    def clear() -> None:
        uploads.check_and_clear()
        entry.clear_cache()

    for method, measure in (
        ("GET", lambda: 8 * download(server, "large", size)),
        ("PUT", lambda: 8 * uploads.measure(server)),
    ):
        plain = partial(link.plain_tcp, size, download=method == "GET")
        contenders = [
            Contender("VOFS", measure, server.daemons, prepare=clear),
            Contender("plain TCP", partial(plain, streams=1)),
            Contender("plain TCP, 4 streams", partial(plain, streams=4)),
        ]
        vofs, tcp, _ = results = alternate(workspace, contenders)
        clear()
        verdict = Verdict("VOFS", 100 * vofs.median / MEGABITS, "% of the link", "at least", 80)
        title = f"{method} {size_name(size)} over {MEGABITS:,} Mbit/s and {ROUND_TRIP_MS} ms"
        yield Table(title, "Mbit/s", results, [verdict], tcp)
