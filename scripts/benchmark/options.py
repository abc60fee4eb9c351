"""The options of a run, and the sizes of its workloads."""

from dataclasses import dataclass
from pathlib import Path

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
SMALL_FILE = 4 * KIB


@dataclass(frozen=True)
class Sizes:
    large_file: int = 512 * MIB
    far_file: int = GIB
    huge_file: int = 10 * GIB
    pooled_file: int = 128 * MIB
    load_seconds: int = 5
    listed_files: int = 10_000
    listings: int = 10
    many_files: int = 100_000
    durable_files: int = 1_000
    mounted_files: int = 100
    postmark: int = 500
    """The number of files and of transactions. Postmark's defaults are also equal."""
    unpacked_folders: tuple[str, ...] = ("src", "tests", "docs")
    """The part of this repository that is unpacked on a mount."""
    walked_files: int = 1_000_000
    exposures: int = 10_000
    acl_entries: int = 10_000


QUICK = Sizes(
    large_file=16 * MIB,
    far_file=32 * MIB,
    huge_file=64 * MIB,
    pooled_file=8 * MIB,
    load_seconds=1,
    listed_files=500,
    listings=2,
    many_files=2_000,
    durable_files=64,
    mounted_files=10,
    postmark=20,
    unpacked_folders=("docs",),
    walked_files=2_000,
    exposures=100,
    acl_entries=100,
)


@dataclass(frozen=True)
class Build:
    """A vofs binary: the current one, or the baseline with which it is compared."""

    binary: Path
    is_baseline: bool = False


@dataclass(frozen=True)
class Options:
    builds: list[Build]
    """The current build, and then the baseline if there is one."""
    rivals: list[str]
    rounds: int
    sizes: Sizes
    directory: Path


def size_name(size: int) -> str:
    unit, name = next(pair for pair in ((GIB, "GiB"), (MIB, "MiB"), (KIB, "KiB")) if size >= pair[0])
    return f"{size // unit} {name}"
