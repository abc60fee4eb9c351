"""Running `vofs up`, and commands against it."""

import select
import subprocess
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from .checks import CheckError
from .processes import Daemon, run

PASSWORD = "correct-horse"


class PeerProcess:
    """A home, and the peer that runs in it. Its log is written beside the home."""

    def __init__(self, binary: Path, home: Path, cleanup: ExitStack, prefix: Sequence[str] = ()) -> None:
        """`prefix` goes before each command, for example to enter a network namespace."""
        self.binary, self.home, self._cleanup, self._prefix = binary, home, cleanup, prefix

    def command_line(self, *arguments: str | Path) -> list[str | Path]:
        return [*self._prefix, self.binary, "--home", self.home, *arguments]

    def command(self, *arguments: str | Path) -> str:
        """Returns the output of a command that must succeed."""
        return run(self.command_line(*arguments)).strip()

    def start(self, *arguments: str | Path) -> None:
        """Returns as soon as the peer says that it is ready."""
        command = self.command_line("up", *arguments)
        self.daemon = Daemon(command, self.home.with_suffix(".log"), stdout=subprocess.PIPE)
        self._cleanup.callback(self.daemon.stop)
        output = self.daemon.process.stdout
        assert output is not None
        line = output.readline().decode() if select.select([output], [], [], 120)[0] else ""
        if not line.startswith("ready: "):
            raise CheckError(f"no peer started in {self.home}: {self.daemon.log.read_text()[-1000:]}")
        self.url = line.split()[1].rstrip("/")
