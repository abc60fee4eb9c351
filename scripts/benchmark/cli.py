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
from .options import QUICK, Build, Options, Sizes
from .report import TOLERANCE, Table
from .rivals import RIVALS
from .rows import ROWS, WITH_RIVALS
from .server import CIPHER_SUITE
from .workspace import Workspace

_ABOUT = """Measures VOFS against its targets, beside other WebDAV servers. Needs Debian and root.
VOFS=FILE names the binary [default: a release build].
Exits with 1 if a row could not be measured; a missed target or a regression is only reported."""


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
        builds = [Build(install.vofs())]
        if arguments.baseline:
            builds.append(Build(arguments.baseline.resolve(), is_baseline=True))
        options = Options(builds, arguments.rivals, rounds, sizes, arguments.directory.resolve())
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
    parser.add_argument(
        "--baseline",
        type=Path,
        metavar="FILE",
        help="another vofs binary, such as a release, to measure in the same rounds and compare with",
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
    if arguments.baseline and not (arguments.baseline.is_file() and os.access(arguments.baseline, os.X_OK)):
        parser.error(f"--baseline {arguments.baseline} is not a program")
    return arguments


def _describe(options: Options) -> None:
    model = Path("/proc/cpuinfo").read_text().partition("model name")[2].partition("\n")[0].strip("\t: ")
    disk = run(["findmnt", "-no", "FSTYPE", "--target", options.directory]).split()[-1]
    print(f"{len(os.sched_getaffinity(0))} cores ({model}), Linux {os.uname().release}, {disk}")
    print(f"HTTP/1.1 over {CIPHER_SUITE}; rounds: {options.rounds}; load before: {os.getloadavg()[0]:.1f}")
    for build in options.builds:
        print("baseline:" if build.is_baseline else "current:", build.binary)
    if options.sizes == QUICK:
        print("With --quick, the figures mean nothing.")


def _measure(rows: list[str], options: Options) -> int:
    tables: list[tuple[str, Table]] = []
    failed = []
    for name in rows:
        try:
            with ExitStack() as cleanup:
                for table in ROWS[name](Workspace(options, cleanup)):
                    print(f"\n[{name}] {table}", flush=True)
                    tables.append((f"[{name}] {table.title}", table))
        except (CheckError, OSError) as error:
            print(f"\n[{name}] FAILED: {error}", flush=True)
            failed.append(name)
    _summarize(tables)
    if failed:
        print("Could not be measured:", *failed)
    return int(bool(failed))


def _summarize(tables: list[tuple[str, Table]]) -> None:
    verdicts = [(title, verdict) for title, table in tables for verdict in table.verdicts]
    missed = [f"  {title}\n    {verdict}" for title, verdict in verdicts if not verdict.is_met]
    print(f"\n{len(verdicts) - len(missed)} of {len(verdicts)} targets met", *missed, sep="\n")
    if comparisons := [(title, one) for title, table in tables for one in table.comparisons]:
        worse = [f"  {title}\n    {one}" for title, one in comparisons if one.is_regression]
        count = f"{len(worse)} of {len(comparisons)} figures"
        print(f"\n{count} are more than {TOLERANCE:.0%} worse than the baseline's", *worse, sep="\n")
