"""Scaling: a VO is compared with one that has ten times the files, exposures or ACL entries."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

from .. import peers, wrk
from ..options import SMALL_FILE
from ..peers import SHARE, Peer
from ..report import Table, Verdict
from ..rounds import Contender, alternate
from ..server import Server
from ..workspace import Workspace, file_name, make_files, random_file
from .workloads import listing_seconds

# The target is "no slower". A ratio up to this one counts as noise.
_NOISE_MARGIN = 1.05

Populate = Callable[[Workspace, Sequence[Peer], int], tuple[str, str]]
"""Gives each owner the same items, that many. Returns the path of their folder, and a file within it."""


def files(workspace: Workspace) -> Iterator[Table]:
    """listing and GET with 10,000 and 100,000 files in a folder"""
    return _compare(workspace, "files", workspace.sizes.many_files, _add_files)


def exposures(workspace: Workspace) -> Iterator[Table]:
    """listing and GET with 1,000 and 10,000 exposures in a folder"""
    return _compare(workspace, "exposures", workspace.sizes.exposures, add_exposures)


def acl_entries(workspace: Workspace) -> Iterator[Table]:
    """listing and GET with 1,000 and 10,000 subfolders that each have an ACL entry"""
    return _compare(workspace, "ACL entries", workspace.sizes.acl_entries, _add_acl_entries)


def _add_files(workspace: Workspace, _: Sequence[Peer], count: int) -> tuple[str, str]:
    file = random_file(make_files(workspace.folder(str(count)), count) / file_name(count // 2), SMALL_FILE)
    return f"{SHARE}/{count}", file.name


def add_exposures(workspace: Workspace, owners: Sequence[Peer], count: int) -> tuple[str, str]:
    folders, file = _make_folders(workspace.work / f"exposed-{count}", count)
    bodies = [{"local": str(one), "path": f"/many/{one.name}", "read_only": False} for one in folders]
    for owner in owners:
        owner.post_all("exposures", bodies)
        owner.command("setacl", "-dir", "/many", "-acl", "teacher", "rwid")
    return "/many", file


def _add_acl_entries(workspace: Workspace, owners: Sequence[Peer], count: int) -> tuple[str, str]:
    folders, file = _make_folders(workspace.share / str(count), count)
    change = {"change": "set_acl", "entries": [["teacher", "rl"]]}
    for owner in owners:
        owner.post_all("changes", (change | {"folder": f"{SHARE}/{count}/{one.name}"} for one in folders))
    return f"{SHARE}/{count}", file


def _make_folders(parent: Path, count: int) -> tuple[list[Path], str]:
    folders = [parent / f"folder-{number:06}" for number in range(count)]
    for folder in folders:
        folder.mkdir(parents=True)
    return folders, str(random_file(folders[count // 2] / "small", SMALL_FILE).relative_to(parent))


def _compare(workspace: Workspace, things: str, most: int, populate: Populate) -> Iterator[Table]:
    def listing(server: Server, count: int) -> float:
        return 1000 * listing_seconds(workspace, server, "", count)

    def microseconds(gets: wrk.SmallGets) -> float:
        return 1e6 / gets.per_second()

    listings, gets = [], []
    for count in (most // 10, most):
        name = f"VOFS-{count}"
        owners = [peers.start_owner(workspace, build, name)[0] for build in workspace.options.builds]
        path, file = populate(workspace, owners, count)
        for server in (owner.server(f"{count:,} {things}", path=path) for owner in owners):
            one_file = wrk.SmallGets(workspace, server, [file], connections=1)
            listings.append(Contender(server.name, partial(listing, server, count), server))
            gets.append(Contender(server.name, partial(microseconds, one_file), server))

    for work, unit, contenders, limit in (
        ("A listing", "ms", listings, 12),
        ("One GET", "µs", gets, _NOISE_MARGIN),
    ):
        few, many = results = alternate(workspace, contenders)
        verdict = Verdict(many.name, many.median / few.median, " x the time", "at most", limit)
        yield Table(f"{work} with ten times the {things}", unit, results, [verdict], few)
