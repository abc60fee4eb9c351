"""Builds a release from the git history, once.

The build has a target folder of its own. In the checkout's, cargo would give the release's crates the same
hashes as the checkout's crates, and overwrite them. To save time, the new folder starts with copies of the
dependencies that the checkout has compiled. Hard links would not do: cargo rewrites files in place.
"""

import fcntl
import os
import shutil
import subprocess
import time
import tomllib
from pathlib import Path

from harness.checks import require

from .releases import REPOSITORY, Release

_TARGET = Path(os.environ.get("CARGO_TARGET_DIR") or REPOSITORY / "target").resolve()
# --workspace and --examples make cargo choose the dependencies' features as `cargo test --workspace` does,
# so that it can reuse that command's output. There need not be any examples.
_BUILD = ["cargo", "build", "--locked", "--workspace", "--examples", "--bin", "vofs"]


def binary_of(release: Release) -> Path:
    release.require_in_history()
    folder = _TARGET / "compat" / release.commit
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "vofs").exists():
            _build(release, folder / "build", folder / "vofs")
    return folder / "vofs"


def _build(release: Release, scratch: Path, binary: Path) -> None:
    print(f"Building the release {release} into {binary}")
    began = time.monotonic()
    source, target = scratch / "source", scratch / "target"
    shutil.rmtree(scratch, ignore_errors=True)
    release.extract(source)
    _copy_dependencies(source / "Cargo.lock", _TARGET / "debug", target / "debug")
    folders = {"CARGO_TARGET_DIR": str(target), "CARGO_BUILD_BUILD_DIR": str(target)}
    # The copied dependencies were compiled with the checkout's settings.
    command = [*_BUILD, "--config", str(REPOSITORY / ".cargo" / "config.toml")]
    cargo = subprocess.run(command, cwd=source, env=os.environ | folders | {"CARGO_INCREMENTAL": "0"})
    require(cargo.returncode == 0, f"the release {release} could not be built in {source}")
    (target / "debug" / "vofs").rename(binary)
    shutil.rmtree(scratch)
    print(f"Built it in {time.monotonic() - began:.0f} s")


def _copy_dependencies(lock_file: Path, origin: Path, destination: Path) -> None:
    """Copies the output for packages from a registry. Cargo itself decides which of it is still valid."""
    packages = tomllib.loads(lock_file.read_text())["package"]
    names = {package["name"] for package in packages if "source" in package}
    # Each compilation has a folder .fingerprint/PACKAGE-HASH, and the same hash in the names of its output.
    units = (path.name.rpartition("-") for path in origin.glob(".fingerprint/*"))
    hashes = {unit_hash for name, _, unit_hash in units if name in names}
    for kind in (".fingerprint", "build", "deps"):
        (destination / kind).mkdir(parents=True)
        for path in origin.glob(f"{kind}/*"):
            if path.name.partition(".")[0].rpartition("-")[2] in hashes:
                # Both functions keep modification times, which cargo compares.
                copy = shutil.copytree if path.is_dir() else shutil.copy2
                copy(path, destination / kind / path.name)
