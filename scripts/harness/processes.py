"""Running commands and servers, and reading their use of processor time and memory."""

import os
import signal
import subprocess
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from .checks import CheckError, require

Command = Sequence[str | Path]


def run(command: Command, text: str = "", env: Mapping[str, str] | None = None) -> str:
    """Returns the output of a command that must succeed, with `text` as its input."""
    try:
        done = subprocess.run(
            command,
            input=text,
            capture_output=True,
            errors="replace",
            env=os.environ | dict(env or {}),
            timeout=3600,
        )
    except subprocess.TimeoutExpired:
        raise CheckError(f"{command[0]} hangs") from None
    name = " ".join(map(str, command))[:200]
    require(done.returncode == 0, f"`{name}` failed: {(done.stderr or done.stdout)[-1000:]}")
    return done.stdout


class Daemon:
    """A server, in a process group of its own so that its workers are counted and stopped with it."""

    def __init__(
        self,
        command: Command,
        log: Path,
        user: str | None = None,
        stdin: int = subprocess.DEVNULL,
        stdout: int | None = None,
    ) -> None:
        self.log = log
        with log.open("ab") as file:
            self.process = subprocess.Popen(
                command,
                stdin=stdin,
                stdout=file if stdout is None else stdout,
                stderr=file,
                cwd=log.parent,
                user=user,
                group=user,
                start_new_session=True,
            )

    def check_alive(self) -> None:
        if self.process.poll() is not None:
            raise CheckError(f"{self.log.stem} has stopped: {self.log.read_text()[-1000:]}")

    def stop(self) -> None:
        if self.process.poll() is not None:
            return
        self.process.terminate()
        try:
            self.process.wait(15)
        except subprocess.TimeoutExpired:
            os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()

    def cpu_seconds(self) -> float:
        total = 0.0
        for pid in (int(entry.name) for entry in Path("/proc").iterdir() if entry.name.isdigit()):
            with suppress(OSError):
                if os.getpgid(pid) == self.process.pid:
                    # This is the clock id from clock_getcpuclockid(3). It is finer than the ticks in /proc.
                    total += time.clock_gettime(~pid << 3 | 2)
        return total

    def resident_mib(self) -> float:
        return self._status_kib("VmRSS") / 1024

    def peak_mib(self) -> float:
        return self._status_kib("VmHWM") / 1024

    def reset_peak(self) -> None:
        Path(f"/proc/{self.process.pid}/clear_refs").write_text("5")

    def _status_kib(self, field: str) -> int:
        self.check_alive()
        return int(Path(f"/proc/{self.process.pid}/status").read_text().split(f"{field}:")[1].split()[0])
