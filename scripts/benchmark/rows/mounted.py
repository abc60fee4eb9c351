"""Through davfs2, beside davfs2 on Apache. Every turn has a new mount, and all caches but the kernel's
are empty. The client's CPU seconds leave out davfs2 itself."""

import re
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
from ..stage import Stage, fill, require_same

Compare = Callable[[str, str, Callable[[Server], float]], Table]


def paper(stage: Stage) -> Iterator[Table]:
    """the paper's test: 100 files of 4 KiB and of 1 MiB, written and read through davfs2"""
    count = stage.sizes.mounted_files
    sources = {size: fill(stage.folder(str(size)), count, size) for size in (SMALL_FILE, MIB)}
    compare = _start(stage)
    for size, source in sources.items():
        what = f"{count} files of {size_name(size)} through davfs2"
        yield compare(f"Writing {what}, until synced", "files/s", partial(_write, stage, source))
        yield compare(f"Reading {what}", "files/s", partial(_read, stage, source))


def postmark(stage: Stage) -> Iterator[Table]:
    """Postmark through davfs2"""
    title = f"Postmark through davfs2, {stage.sizes.postmark} files and transactions, from start to sync"
    yield _start(stage)(title, "transactions/s", partial(_postmark, stage))


def _start(stage: Stage) -> Compare:
    owner, direct = peers.start_owner(stage)
    entry, relayed = peers.start_entry(stage, owner)
    servers = [direct, relayed, *rivals.start(stage, {"apache"} & set(stage.options.rivals))]

    def compare(title: str, unit: str, measure: Callable[[Server], float]) -> Table:
        results = alternate(
            stage, [replace(one, prepare=entry.clear_cache) for one in each(servers, measure)]
        )
        apache = results[2] if len(results) > 2 else None
        return Table(title, unit, results, [at_least(1.0, results[0], apache)] if apache else [], apache)

    return compare


def _timed_changes(stage: Stage, server: Server, change: Callable[[Path], object]) -> tuple[float, Path]:
    """Gives `change` a new folder in a mount. Returns the seconds until all is synced, and the folder."""
    name, mount = uuid.uuid4().hex, Mount(stage, server)
    (mount.path / name).mkdir()
    began = time.perf_counter()
    change(mount.path / name)
    mount.unmount()
    stage.sync()
    seconds = time.perf_counter() - began
    mount.check_and_remove()
    # Apache's own bookkeeping.
    shutil.rmtree(stage.share / name / ".DAV", ignore_errors=True)
    return seconds, stage.share / name


def _write(stage: Stage, source: Path, server: Server) -> float:
    seconds, stored = _timed_changes(stage, server, lambda folder: run(["cp", "-rT", source, folder]))
    require_same(source, stored)
    shutil.rmtree(stored)
    return stage.sizes.mounted_files / seconds


def _read(stage: Stage, source: Path, server: Server) -> float:
    mount, copy = Mount(stage, server), stage.scratch / "copy"
    began = time.perf_counter()
    run(["cp", "-r", mount.path / source.name, copy])
    seconds = time.perf_counter() - began
    mount.unmount()
    mount.check_and_remove()
    require_same(source, copy)
    shutil.rmtree(copy)
    return stage.sizes.mounted_files / seconds


def _postmark(stage: Stage, server: Server) -> float:
    count = stage.sizes.postmark

    def play(folder: Path) -> None:
        script = f"set number {count}\nset transactions {count}\nrun\nquit\n"
        # It overflows on a long `set location`, and exits with 0 whatever happens.
        output = run(["sh", "-c", 'cd "$0" && postmark 2>&1', folder], script)
        made, deleted = (re.findall(rf"(\d+) {word}", output) for word in ("created", "deleted"))
        require(bool(made) and made == deleted and "Error" not in output, f"Postmark failed: {output[-500:]}")

    seconds, stored = _timed_changes(stage, server, play)
    require(not any(stored.iterdir()), f"{server.name} still has files that Postmark deleted")
    stored.rmdir()
    return count / seconds
