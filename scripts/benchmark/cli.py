"""The command line."""

import argparse
import os
import signal
import sys
from contextlib import ExitStack
from pathlib import Path

from harness.checks import CheckError, require
from harness.processes import run

from . import install
from .options import QUICK, Options, Sizes
from .report import Verdict
from .rivals import RIVALS
from .rows import ROWS, WITH_RIVALS
from .server import CIPHER_SUITE
from .workspace import Workspace

_ABOUT = """Measures VOFS against its targets, beside other WebDAV servers. Needs Debian and root.
VOFS=FILE names the binary [default: a release build].
Exits with 1 if a row could not be measured; a missed target is only reported."""


def main() -> int:
    arguments = _parse()
    rows = arguments.rows or list(ROWS)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # The rivals and davfs2 run as other users.
    os.umask(0o022)
    try:
        require(os.geteuid() == 0, "installing, mounting and namespaces need root: run this with sudo")
        install.everything(with_dufs="dufs" in arguments.rivals and any(row in WITH_RIVALS for row in rows))
        rounds = arguments.rounds or (1 if arguments.quick else 5)
        sizes = QUICK if arguments.quick else Sizes()
        options = Options(install.vofs(), arguments.rivals, rounds, sizes, arguments.directory.resolve())
        _describe(options)
        return _measure(rows, options)
    except CheckError as error:
        print(f"bench: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=_ABOUT,
        epilog="rows:\n" + "\n".join(f"  {name:<11}{row.__doc__}" for name, row in ROWS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("rows", nargs="*", metavar="ROW", help="[default: all]")
    parser.add_argument("--rounds", type=int, metavar="N", help="counted rounds, after one to warm up [5]")
    parser.add_argument(
        "--rivals",
        type=lambda names: [] if names == "none" else list(dict.fromkeys(names.split(","))),
        default=list(RIVALS),
        metavar="LIST",
        help=f"some of {','.join(RIVALS)}, or none [all]",
    )
    parser.add_argument("--quick", action="store_true", help="tiny sizes and one round, to try the script")
    parser.add_argument(
        "--directory",
        type=Path,
        default=Path("/var/tmp"),
        metavar="DIR",
        help="on the disk to use [/var/tmp]",
    )
    arguments = parser.parse_args()
    for kind, names, known in (
        ("row", arguments.rows, list(ROWS)),
        ("rival", arguments.rivals, list(RIVALS)),
    ):
        for name in set(names) - set(known):
            parser.error(f"there is no {kind} {name}; choose from {', '.join(known)}")
    if arguments.rounds is not None and arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    return arguments


def _describe(options: Options) -> None:
    model = Path("/proc/cpuinfo").read_text().partition("model name")[2].partition("\n")[0].strip("\t: ")
    disk = run(["findmnt", "-no", "FSTYPE", "--target", options.directory]).split()[-1]
    print(f"{len(os.sched_getaffinity(0))} cores ({model}), Linux {os.uname().release}, {disk}")
    print(f"HTTP/1.1 over {CIPHER_SUITE}; rounds: {options.rounds}; load before: {os.getloadavg()[0]:.1f}")
    if options.sizes == QUICK:
        print("With --quick, the figures mean nothing.")


def _measure(rows: list[str], options: Options) -> int:
    verdicts: list[tuple[str, Verdict]] = []
    failed = []
    for name in rows:
        try:
            with ExitStack() as cleanup:
                for table in ROWS[name](Workspace(options, cleanup)):
                    print(f"\n[{name}] {table}", flush=True)
                    verdicts += [(f"[{name}] {table.title}", verdict) for verdict in table.verdicts]
        except (CheckError, OSError) as error:
            print(f"\n[{name}] FAILED: {error}", flush=True)
            failed.append(name)
    missed = [f"  {title}\n    {verdict}" for title, verdict in verdicts if not verdict.is_met]
    print(f"\n{len(verdicts) - len(missed)} of {len(verdicts)} targets met", *missed, sep="\n")
    if failed:
        print("Could not be measured:", *failed)
    return int(bool(failed))
