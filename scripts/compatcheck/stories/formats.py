"""The new binary refuses what a later version has written, says why, and leaves it as it is."""

import re
from pathlib import Path

from harness.checks import require

from ..report import check, check_equal
from ..vo import Context, Peer, start_vo

_FUTURE = 9999
_FORMAT_FIELD = re.compile(rb'(^format *= *|"format": *)\d+', re.MULTILINE)
# The database and a pool's records also have formats, but only the Rust tests can rewrite those.
_DOCUMENTS = {
    "ada": ["settings.toml", "key.json", "identity.json", "authority.json", "offers.json", "pools.json"],
    "bob": ["queue/*.json", "cache/state.json"],
}


def run(context: Context) -> None:
    with start_vo(context, ada=context.new, bob=context.new) as vo:
        ada, bob, backup = vo["ada"], vo["bob"], vo.folder / "ada.backup"
        vo.share("ada", "/lab", {})
        vo.create_pool("/pool", "single", lenders=["ada"], standby="bob")
        ada.command("backup", backup)
        invitation = ada.command("invite", "carol")
        bob.command("pin", "/lab")
        bob.dav().names("/lab")
        bob.command("offline")
        bob.dav().write("/lab/queued", b"queued")
        for peer in (bob, ada):
            peer.stop()

        for user, patterns in _DOCUMENTS.items():
            for pattern in patterns:
                files = list(vo[user].home.glob(pattern))
                require(files, f"the home of {user} has no {pattern}")
                _check_refused(pattern, files[0], files[0].name, vo[user], "up")
        _check_refused(
            "a backup", backup, "backup", vo.empty_home("restored", context.new), "restore", backup
        )

        future = re.sub(r"^vofs\d+", "vofs9", invitation)
        done = vo.empty_home("carol", context.new).attempt("up", "--listen", "127.0.0.1:0", "--join", future)
        check(
            "an invitation of a newer format is refused",
            done.returncode and "upgrade" in done.stderr,
            done.stderr,
        )

        for peer in (ada, bob):
            peer.start()
        bob.command("online")
        bob.command("sync")
        check_equal("the refusals have damaged neither home", ada.dav().read("/lab/queued"), b"queued")


def _check_refused(what: str, file: Path, name_in_message: str, peer: Peer, *command: str | Path) -> None:
    original = file.read_bytes()
    future, replaced = _FORMAT_FIELD.subn(rb"\g<1>%d" % _FUTURE, original, count=1)
    require(replaced, f"{file} has no format number")
    file.write_bytes(future)
    done = peer.attempt(*command)
    is_clear = all(word in done.stderr for word in (name_in_message, f"format {_FUTURE}", "upgrade"))
    is_unchanged = file.exists() and file.read_bytes() == future
    check(
        f"{what} of a newer format is refused, and left unchanged",
        done.returncode == 1 and is_clear and is_unchanged,
        f"exit status {done.returncode}, unchanged: {is_unchanged}, message: {done.stderr}",
    )
    file.write_bytes(original)
