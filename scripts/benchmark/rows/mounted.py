"""VOFS through davfs2, compared with Apache through davfs2.

Every turn has a new mount, and all caches but the kernel's are empty. The client's CPU seconds leave out
davfs2 itself.
"""

import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from harness.checks import require
from harness.processes import run

from .. import peers, rivals
from ..davfs import Mount
from ..options import MIB, SMALL_FILE, size_name
from ..report import Table, at_least
from ..rounds import alternate, each
from ..server import Server
from ..workspace import Workspace, make_files, require_same
from .workloads import run_postmark

Compare = Callable[[str, str, Callable[[Server], float]], Table]


def paper(workspace: Workspace) -> Iterator[Table]:
    """the paper's test: 100 files of 4 KiB and of 1 MiB, written and read through davfs2"""
    count = workspace.sizes.mounted_files
    sources = {size: make_files(workspace.folder(str(size)), count, size) for size in (SMALL_FILE, MIB)}
    compare = _start(workspace)
    for size, source in sources.items():
        what = f"{count} files of {size_name(size)} through davfs2"
        yield compare(f"Writing {what}, until synced", "files/s", partial(_write, workspace, source))
        yield compare(f"Reading {what}", "files/s", partial(_read, workspace, source))


def postmark(workspace: Workspace) -> Iterator[Table]:
    """Postmark through davfs2"""
    title = f"Postmark through davfs2, {workspace.sizes.postmark} files and transactions, from start to sync"
    yield _start(workspace)(title, "transactions/s", partial(_postmark, workspace))


def _start(workspace: Workspace) -> Compare:
    pairs = [peers.start_pair(workspace, build) for build in workspace.options.builds]
    servers = [server for _, direct, relayed in pairs for server in (direct, relayed)]
    servers += rivals.start(workspace, {"apache"} & set(workspace.options.rivals))

    def clear_caches() -> None:
        for entry, _, _ in pairs:
            entry.clear_cache()

    def compare(title: str, unit: str, measure: Callable[[Server], float]) -> Table:
        results = alternate(workspace, [replace(one, prepare=clear_caches) for one in each(servers, measure)])
        apache = results[2] if len(results) > 2 else None
        return Table(title, unit, results, [at_least(1.0, results[0], apache)] if apache else [], apache)

    return compare


def _timed_changes(
    workspace: Workspace, server: Server, change: Callable[[Path], object]
) -> tuple[float, Path]:
    """Gives `change` a new folder in a mount. Returns the seconds until all is synced, and the folder."""
    name, mount = uuid.uuid4().hex, Mount(workspace, server)
    (mount.path / name).mkdir()
    began = time.perf_counter()
    change(mount.path / name)
    mount.unmount()
    workspace.sync()
    seconds = time.perf_counter() - began
    mount.check_and_remove()
    # Apache keeps properties in this folder.
    shutil.rmtree(workspace.share / name / ".DAV", ignore_errors=True)
    return seconds, workspace.share / name


def _write(workspace: Workspace, source: Path, server: Server) -> float:
    seconds, stored = _timed_changes(workspace, server, lambda folder: run(["cp", "-rT", source, folder]))
    require_same(source, stored)
    shutil.rmtree(stored)
    return workspace.sizes.mounted_files / seconds


def _read(workspace: Workspace, source: Path, server: Server) -> float:
    mount, copy = Mount(workspace, server), workspace.scratch / "copy"
    began = time.perf_counter()
    run(["cp", "-r", mount.path / source.name, copy])
    seconds = time.perf_counter() - began
    mount.unmount()
    mount.check_and_remove()
    require_same(source, copy)
    shutil.rmtree(copy)
    return workspace.sizes.mounted_files / seconds


def _postmark(workspace: Workspace, server: Server) -> float:
    count = workspace.sizes.postmark
    seconds, stored = _timed_changes(workspace, server, partial(run_postmark, count))
    require(not any(stored.iterdir()), f"{server.name} still has files that Postmark deleted")
    stored.rmdir()
    return count / seconds
