"""The list of releases, and access to their files in the git history."""

import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from harness.checks import require
from harness.processes import run

REPOSITORY = Path(__file__).resolve().parents[2]
T = TypeVar("T")


@dataclass(frozen=True)
class Release:
    commit: str

    def __str__(self) -> str:
        return self.commit[:7]

    def require_in_history(self) -> None:
        query = ["git", "-C", str(REPOSITORY), "cat-file", "-e", f"{self.commit}^{{commit}}"]
        require(
            subprocess.run(query, capture_output=True).returncode == 0,
            f"the released commit {self} is not in the git history of {REPOSITORY}. "
            "If this is a shallow clone, run `git fetch --unshallow`.",
        )

    def read(self, path: str) -> str:
        return run(["git", "-C", REPOSITORY, "show", f"{self.commit}:{path}"])

    def extract(self, folder: Path, *paths: str) -> None:
        """Writes the release's files into a new folder: those at or below `paths`, or else all."""
        folder.mkdir(parents=True)
        archive = folder / "source.tar"
        run(["git", "-C", REPOSITORY, "archive", "--output", archive, self.commit, *paths])
        run(["tar", "--extract", "--no-same-owner", "--file", archive, "--directory", folder])
        archive.unlink()

    def select(self, stories: "Mapping[Release, Sequence[T]]") -> list[T]:
        """Returns the stories that are listed under this release or an earlier one."""
        so_far = RELEASES[: RELEASES.index(self) + 1]
        return [story for release in so_far for story in stories.get(release, [])]


FIRST = Release("d5cb4ac84b066cd5cab6a76a20e12fecb208c4c4")

RELEASES = [FIRST]
"""Oldest first. Add each new release here."""
