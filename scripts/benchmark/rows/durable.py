"""Small durable writes, compared with the same writes made directly on the disk."""

from collections.abc import Iterator
from pathlib import Path

from harness.checks import require
from harness.processes import run

from .. import curl, install, peers
from ..options import SMALL_FILE
from ..report import Table, at_least
from ..rounds import Contender, alternate, each, for_each_build
from ..server import Server
from ..workspace import Workspace, random_file

_AT_ONCE = 16


def small_writes(workspace: Workspace) -> Iterator[Table]:
    """1,000 files of 4 KiB, written durably, 16 at a time"""
    files, source = workspace.sizes.durable_files, random_file(workspace.scratch / "small", SMALL_FILE)
    local_writer = install.native("durable_writes")
    servers = for_each_build(workspace, lambda build: peers.start_pair(workspace, build)[1:])
    turns = (1 + len(servers)) * (workspace.options.rounds + 1)
    # Nothing is deleted between turns, because ext4 creates files slowly right after deletions.
    folders = iter([workspace.folder(str(number)) for number in range(turns)])

    def rate(folder: Path, seconds: float) -> float:
        stored = [file.read_bytes() for file in folder.iterdir()]
        require(stored == [source.read_bytes()] * files, "the files on the disk are not those written")
        return files / seconds

    def locally() -> float:
        folder = next(folders)
        return rate(folder, float(run([local_writer, source, folder, str(files), str(_AT_ONCE)])))

    def upload(server: Server) -> float:
        folder = next(folders)
        uploads = [(source, f"{folder.name}/{number}") for number in range(files)]
        return rate(folder, curl.timed_put(server, uploads, _AT_ONCE))

    contenders = [Contender("local disk", locally), *each(servers, upload)]
    disk, vofs, _ = results = alternate(workspace, contenders)
    title = f"{files:,} files of 4 KiB, written durably, {_AT_ONCE} at a time"
    yield Table(title, "files/s", results, [at_least(0.5, vofs, disk)], disk)
