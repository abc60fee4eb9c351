"""Every operation in the release's docs/openapi.yaml still works as described.

The release's own API check is a program written against that release. It calls each operation, validates each
response, and tries each kind of credential on each route.
"""

import sys
import tempfile
from pathlib import Path

from harness import processes

from ..report import check
from ..vo import Context, start_vo

_LAUNCHER = Path(__file__).parents[1] / "released_apicheck.py"


def run(context: Context) -> None:
    source = Path(tempfile.mkdtemp(dir=context.work)) / "release"
    context.release.extract(source, "scripts", "docs/openapi.yaml")
    with start_vo(context, ada=context.new) as vo:
        ada = vo["ada"]
        bob = vo.add_peer("bob", context.new, ada.command("invite", "bob"))
        arguments: processes.Command = [source / "docs/openapi.yaml", vo.folder, ada.url, bob.url]
        command: processes.Command = [sys.executable, "-B", "-P", _LAUNCHER, *arguments]
        summary = processes.run(command, env={"PYTHONPATH": str(source / "scripts")}).strip()
        check(f"the release's API check passes at new peers: {summary}", summary.startswith("called all"))
