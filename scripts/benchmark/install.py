"""Installs or builds the programs that a run needs."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from harness.checks import require
from harness.processes import run

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "vofs-bench"
DUFS_VERSION = "0.47.0"
DUFS = CACHE / f"dufs-{DUFS_VERSION}" / "bin" / "dufs"
# apache2-bin is Apache without its system service.
PACKAGES = [
    *("nginx", "libnginx-mod-http-dav-ext", "apache2-bin", "rclone"),
    *("curl", "wrk", "davfs2", "postmark", "iperf3", "iproute2", "openssl"),
    *("fuse3", "sshfs", "openssh-server"),
]


def everything(with_dufs: bool) -> None:
    CACHE.mkdir(parents=True, exist_ok=True)
    if not with_dufs or DUFS.exists():
        _packages()
        return
    print(f"Building dufs, once, into {CACHE}", file=sys.stderr)
    build = ["cargo", "install", "--quiet", "--locked", "-j", "1", "--root", str(DUFS.parents[1])]
    with subprocess.Popen(["nice", "-n", "19", *build, f"dufs@{DUFS_VERSION}"], cwd=CACHE) as cargo:
        _packages()
    require(cargo.returncode == 0, "dufs could not be built; --rivals can leave it out")


def vofs() -> Path:
    if named := os.environ.get("VOFS"):
        require(os.access(named, os.X_OK), f"VOFS={named} is not a program")
        return Path(named).resolve()
    repo = Path(__file__).resolve().parents[2]
    build = subprocess.run(["cargo", "build", "--release", "--locked"], cwd=repo)
    require(build.returncode == 0, "VOFS could not be built")
    return repo / os.environ.get("CARGO_TARGET_DIR", "target") / "release" / "vofs"


def native(name: str) -> Path:
    """Compiles a helper from native/. These are in Rust because Python would limit the result."""
    source, program = Path(__file__).parent / "native" / f"{name}.rs", CACHE / name
    if not program.exists() or program.stat().st_mtime < source.stat().st_mtime:
        run(["rustc", "--edition=2024", "-O", "-o", program, source])
    return program


def _packages() -> None:
    missing = [name for name in PACKAGES if not _is_installed(name)]
    if not missing:
        return
    print("Installing", *missing, file=sys.stderr)
    had_nginx_service = Path("/etc/init.d/nginx").exists()
    had_ssh_service = Path("/etc/init.d/ssh").exists()
    run(["apt-get", "update", "-qq"])
    with _no_service_starts():
        install = ["apt-get", "install", "-y", "-qq", "--no-install-recommends", *missing]
        run(install, env={"DEBIAN_FRONTEND": "noninteractive"})
    if not had_nginx_service:
        run(["update-rc.d", "nginx", "disable"])
    if not had_ssh_service:
        run(["update-rc.d", "ssh", "disable"])


def _is_installed(package: str) -> bool:
    query = ["dpkg-query", "-W", "-f", "${db:Status-Status}", package]
    return subprocess.run(query, capture_output=True).stdout == b"installed"


@contextmanager
def _no_service_starts() -> Iterator[None]:
    """Debian starts a service when it is installed, unless this file forbids it. An existing file is kept."""
    policy = Path("/usr/sbin/policy-rc.d")
    if os.path.lexists(policy):
        yield
        return
    policy.write_text("#!/bin/sh\nexit 101\n")
    try:
        policy.chmod(0o755)
        yield
    finally:
        policy.unlink()
