"""Gets a binary of each release, and runs the groups of stories against it."""

import argparse
import os
import signal
import sys
import time
from pathlib import Path

from harness.checks import CheckError, require

from . import build
from .releases import RELEASES, Release
from .stories import GROUPS
from .vo import Context


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/compat")
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"some of {', '.join(GROUPS)} [all]")
    parser.add_argument("--build-only", action="store_true", help="build the releases, and check nothing")
    parser.add_argument("--work", type=Path, required=True, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    for name in set(arguments.groups) - GROUPS.keys():
        parser.error(f"there is no group {name}; choose from {', '.join(GROUPS)}")

    binaries = _old_binaries()
    if arguments.build_only:
        return
    for release, old in binaries.items():
        context = Context(release, old, _binary_from("VOFS"), arguments.work)
        for name in arguments.groups or GROUPS:
            began = time.monotonic()
            print(f"== {name}, against {release}")
            GROUPS[name](context)
            print(f"== {name} took {time.monotonic() - began:.0f} s")


def _old_binaries() -> dict[Release, Path]:
    if os.environ.get("OLD_VOFS"):
        RELEASES[-1].require_in_history()
        return {RELEASES[-1]: _binary_from("OLD_VOFS")}
    return {release: build.binary_of(release) for release in RELEASES}


def _binary_from(variable: str) -> Path:
    path = Path(os.environ[variable])
    require(path.is_file() and os.access(path, os.X_OK), f"{variable}={path} is not a program")
    return path.resolve()


# SIGTERM then unwinds the stack as Ctrl-C does, which stops the peers.
signal.signal(signal.SIGTERM, signal.default_int_handler)
try:
    main()
except CheckError as error:
    sys.exit(f"FAILED: {error}")
except KeyboardInterrupt:
    sys.exit(130)
