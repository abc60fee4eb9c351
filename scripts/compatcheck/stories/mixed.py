"""Peers of the release and of the new binary share a VO. Every story runs twice, with the binaries swapped.

Ada runs one binary: she is the founder, the owner of /lab and the keeper of /pool. Bob and carol run the
other. Both lend space to the pool; bob is also its standby, and the owner of /bob.
"""

import json
import os
import random
from collections.abc import Callable
from functools import partial

from harness.client import JSON
from harness.peer import PASSWORD

from ..dav import LOCK_BODY, Dav
from ..releases import FIRST, Release
from ..report import check, check_equal, check_eventually, wait_for
from ..vo import API, Context, Vo, files_in, start_vo

_LARGE = random.Random(2).randbytes(300_000)
_REJECTED_GOSSIP = ("forged", "oversized", "malformed", "newer_version")


def run(context: Context) -> None:
    old, new = context.old, context.new
    for label, first, second in (("old", old, new), ("new", new, old)):
        print(f"-- ada runs the {label} binary, and bob and carol run the other")
        with start_vo(context, ada=first, bob=second, carol=second) as vo:
            vo.add_user("sam", "student")
            vo.share("ada", "/lab", {})
            vo.share("bob", "/bob", {})
            vo.create_pool("/pool", "ec:2+1", lenders=["ada", "bob", "carol"], standby="bob")
            for story in (*context.release.select(STORIES), promotion):
                story(vo)


def membership(vo: Vo) -> None:
    ada, bob = vo["ada"], vo["bob"]
    for peer in (ada, bob):
        online = partial(lambda peer: [one["user"] for one in peer.get("peers") if one["online"]], peer)
        check_eventually(f"{peer.home.name} sees every peer online", online, ["ada", "bob", "carol"])
    check_equal("a first sign-in is checked by the authority", bob.dav("sam").status("PROPFIND", "/"), 207)
    check_equal("and a wrong password refused", vo["carol"].dav("sam", "wrong").status("PROPFIND", "/"), 401)
    device = bob.command("password", "create", "phone")
    check_equal("a change made at a joiner reaches the authority", ada.dav("bob", device).names("/bob"), [])
    refused = bob.attempt("user", "remove", "sam")
    check(
        "one that needs an admin is refused",
        refused.returncode == 1 and "admin" in refused.stderr,
        refused.stderr,
    )
    check_equal("the overlay has all peers", len(ada.get("overlay")), 3)
    verdicts = {one["check"]: one["verdict"] for one in bob.get("doctor")}
    check_equal("doctor is called back", verdicts.get("calling in"), "ok")


def reads(vo: Vo, top: str) -> None:
    owner, entry, path = vo["ada"].dav("bob"), vo["bob"].dav(), f"{top}/read/grün & #1.bin"
    owner.must("MKCOL", f"{top}/read")
    owner.write(path, _LARGE)
    owner.write(f"{top}/read/empty", b"")
    check_eventually(f"{top}: list", lambda: entry.names(f"{top}/read"), ["empty", "grün & #1.bin"])
    # Ranges come first, while the file is not in the entry peer's cache.
    for asked, expected in (("40000-140000", _LARGE[40_000:140_001]), ("-10", _LARGE[-10:])):
        part = entry.send("GET", path, range=f"bytes={asked}")
        check(
            f"{top}: read the range {asked}",
            (part.status, part.body) == (206, expected),
            f"status {part.status}",
        )
    check(f"{top}: read", [entry.read(path), entry.read(f"{top}/read/empty")] == [_LARGE, b""])
    etag = owner.etag(path)
    check_equal(f"{top}: both peers give the same ETag", entry.etag(path), etag)
    check_equal(f"{top}: If-None-Match", entry.status("GET", path, if_none_match=etag), 304)
    checksums = [vo[user].get("checksum", path=path)["blake3"] for user in ("ada", "bob")]
    check_equal(f"{top}: both give the same checksum", *checksums)
    found = [one["path"] for one in vo["bob"].get("find", path=top, name="*.bin", min_size="1")["found"]]
    check_equal(f"{top}: find", found, [path])


def writes(vo: Vo, top: str) -> None:
    owner, entry, folder = vo["ada"].dav("bob"), vo["bob"].dav(), f"{top}/write"
    check_equal(f"{top}: mkdir", (entry.status("MKCOL", folder), owner.names(folder)), (201, []))
    created = entry.status("PUT", f"{folder}/a", _LARGE, if_none_match="*")
    check(f"{top}: write", (created, owner.read(f"{folder}/a")) == (201, _LARGE), f"status {created}")
    replaced = entry.status("PUT", f"{folder}/a", b"second", if_match=owner.etag(f"{folder}/a"))
    check_equal(f"{top}: write with If-Match", (replaced, owner.read(f"{folder}/a")), (204, b"second"))
    entry.write(f"{folder}/dated", b"dated", x_oc_mtime="1000000000")
    modified = owner.must("HEAD", f"{folder}/dated").headers["Last-Modified"]
    check_equal(f"{top}: write with a time", modified, "Sun, 09 Sep 2001 01:46:40 GMT")
    entry.set_property(f"{folder}/a", "colour", "grün")
    check_equal(f"{top}: set a property", owner.property(f"{folder}/a", "colour"), "grün")
    entry.must("COPY", f"{folder}/a", destination=f"{folder}/b")
    entry.must("MOVE", f"{folder}/b", destination=f"{folder}/c")
    entry.must("DELETE", f"{folder}/dated")
    check_equal(f"{top}: copy, move and delete", owner.names(folder), ["a", "c"])
    vo["bob"].command("cache", "clear")
    check_equal(f"{top}: read a property", entry.property(f"{folder}/c", "colour"), "grün")
    check_equal(f"{top}: nothing was queued instead of sent", vo["bob"].get("cache")["queue"], [])


def locks(vo: Vo, top: str) -> None:
    owner, entry, path = vo["ada"].dav("carol"), vo["bob"].dav(), f"{top}/locked"
    entry.write(path, b"first")
    token = entry.lock(path)
    check_equal(f"{top}: a lock keeps others out", owner.status("PUT", path, b"carol's"), 423)
    check_equal(f"{top}: its token writes", entry.status("PUT", path, b"bob's", If=f"({token})"), 204)
    check_equal(f"{top}: it is refreshed", entry.status("LOCK", path, If=f"({token})"), 200)
    entry.must("UNLOCK", path, lock_token=token)
    check_equal(f"{top}: and released", owner.status("PUT", path, b"carol's"), 204)


def refusals(vo: Vo, top: str) -> None:
    folder, setup = f"{top}/refuse", vo["ada"].dav()
    file, locked = f"{folder}/file", f"{folder}/locked"
    setup.must("MKCOL", folder)
    for path in (file, locked):
        setup.write(path, b"contents")
    setup.lock(locked)
    wait_for("the entry peer lists the files", lambda: vo["bob"].dav().names(folder), ["file", "locked"])
    cases: list[tuple[str, int, str, Callable[[Dav], int]]] = [
        ("no right", 403, "sam", lambda dav: dav.status("GET", file)),
        ("no file", 404, "bob", lambda dav: dav.status("GET", f"{folder}/none")),
        ("an existing folder", 405, "bob", lambda dav: dav.status("MKCOL", folder)),
        ("no parent", 409, "bob", lambda dav: dav.status("PUT", f"{folder}/none/file", b"x")),
        ("a stale ETag", 412, "bob", lambda dav: dav.status("PUT", file, b"x", if_match='"stale"')),
        (
            "no overwriting",
            412,
            "bob",
            lambda dav: dav.status("COPY", locked, destination=file, overwrite="F"),
        ),
        ("a range past the end", 416, "bob", lambda dav: dav.status("GET", file, range="bytes=99-")),
        ("a locked file", 423, "bob", lambda dav: dav.status("DELETE", locked)),
        ("a second lock", 423, "bob", lambda dav: dav.status("LOCK", locked, LOCK_BODY)),
    ]
    for what, expected, user, request in cases:
        statuses = [request(vo[peer].dav(user)) for peer in ("ada", "bob")]
        check_equal(f"{top}: {what} gives {expected} at both peers", statuses, [expected, expected])


def offline_queue(vo: Vo, top: str) -> None:
    owner, bob, entry, folder = vo["ada"].dav(), vo["bob"], vo["bob"].dav(), f"{top}/trip"
    entry.must("MKCOL", folder)
    for name in ("edited", "moved", "deleted", "disputed"):
        entry.write(f"{folder}/{name}", name.encode())
    bob.command("pin", folder)
    bob.command("offline")
    entry.write(f"{folder}/edited", b"edited offline")
    entry.set_property(f"{folder}/edited", "colour", "grön")
    entry.must("MKCOL", f"{folder}/made")
    entry.must("MOVE", f"{folder}/moved", destination=f"{folder}/made/moved")
    entry.must("DELETE", f"{folder}/deleted")
    entry.write(f"{folder}/disputed", b"bob's")
    owner.write(f"{folder}/disputed", b"ada's, made later")
    bob.command("online")
    bob.command("sync")

    conflicts = [one for one in bob.get("conflicts") if one["path"].startswith(folder)]
    check_equal(
        f"{top}: replay reports the one conflict", [one["path"] for one in conflicts], [f"{folder}/disputed"]
    )
    copy = conflicts[0]["kept_as"].rpartition("/")[2]
    check_equal(
        f"{top}: the owner has the replayed names", owner.names(folder), ["disputed", copy, "edited", "made"]
    )
    expected = {
        "edited": b"edited offline",
        "made/moved": b"moved",
        "disputed": b"ada's, made later",
        copy: b"bob's",
    }
    check_equal(f"{top}: and contents", {name: owner.read(f"{folder}/{name}") for name in expected}, expected)
    check_equal(f"{top}: and the property", owner.property(f"{folder}/edited", "colour"), "grön")

    owner.write(f"{folder}/news", b"news")

    def is_cached() -> bool:
        return any(
            one["name"] == "news" and one["cached"] for one in bob.get("files", path=folder)["entries"]
        )

    check_eventually(f"{top}: a pin fetches the owner's new file", is_cached, True)


def large_queued_write_and_renamed_pin(vo: Vo, top: str) -> None:
    """Before a large queued write, this version sends the same call without the contents."""
    owner, bob, entry, folder = vo["ada"].dav(), vo["bob"], vo["bob"].dav(), f"{top}/large"
    entry.must("MKCOL", folder)
    entry.write(f"{folder}/file", b"small")
    bob.command("pin", folder)
    bob.command("offline")
    entry.write(f"{folder}/file", _LARGE)
    bob.command("online")
    bob.command("sync")
    found = (owner.names(folder), owner.read(f"{folder}/file") == _LARGE)
    check_equal(f"{top}: a large queued write arrives whole", found, (["file"], True))
    if "missing_pins" in bob.get("cache"):
        bob.command("pin", folder)
        owner.must("MOVE", folder, destination=f"{folder}-renamed")
        check_eventually(
            f"{top}: a pin follows a rename", lambda: f"{folder}-renamed" in bob.get("cache")["pins"], True
        )


def across_owners(vo: Vo) -> None:
    for user, source, target in (("carol", "/lab", "/bob"), ("ada", "/bob", "/pool")):
        dav, tree, route = vo[user].dav("carol"), f"tree-of-{user}", f"from {source} to {target}"
        dav.must("MKCOL", f"{source}/{tree}")
        dav.write(f"{source}/{tree}/file", _LARGE)
        dav.set_property(f"{source}/{tree}/file", "colour", "grün")
        for method in ("COPY", "MOVE"):
            dav.must(method, f"{source}/{tree}", destination=f"{target}/{tree}-{method}")
            arrived, reader = f"{target}/{tree}-{method}/file", vo["bob" if target == "/bob" else "ada"].dav()
            found = (reader.read(arrived) == _LARGE, reader.property(arrived, "colour"))
            check_equal(f"{method} of a folder {route}, with its properties", found, (True, "grün"))
        check(f"the MOVE {route} removed its source", not (vo.folder / f"disks{source}/{tree}").exists())


def commands_with_the_other_peer(vo: Vo) -> None:
    """A command of one version talks to a peer of the other, as after an install and before a restart."""
    ada, other = vo["ada"], vo.empty_home("ada", vo["bob"].binary)
    check_equal(
        "a command reads the other version's status",
        json.loads(other.command("status", "--json"))["user"],
        "ada",
    )
    source = vo.folder / "upload"
    source.mkdir()
    (source / "file").write_bytes(_LARGE)
    login = [
        "--url",
        ada.url,
        "--ca",
        str(ada.home / "ca.pem"),
        "--user",
        "bob",
        "--password-file",
        str(vo.password_file),
    ]
    other.command("cp", "-r", *login, source, "@/lab")
    other.command("cp", "-rT", *login, "@/lab/upload", vo.folder / "download")
    check("cp --url copies to it and back", files_in(vo.folder / "download") == {"file": _LARGE})


def _new_and_old(vo: Vo) -> tuple[str, str]:
    """Which of ada and bob runs the new binary, and which the release."""
    return ("ada", "bob") if vo["ada"].attempt("locks", "--help").returncode == 0 else ("bob", "ada")


def renamed_denial(vo: Vo) -> None:
    """An owner of the new version keeps a denial through a rename, whichever version the authority runs."""
    new, old = _new_and_old(vo)
    owner, top = vo[new], {"ada": "/lab", "bob": "/bob"}[new] + "/course"
    for folder in (top, f"{top}/exam"):
        owner.dav().must("MKCOL", folder)
    for name in ("notes", "exam/answers"):
        owner.dav().write(f"{top}/{name}", b"text")
    owner.command("setacl", "-dir", top, "-acl", "student", "r")
    owner.command("setacl", "-dir", f"{top}/exam", "-acl", "student", "r", "-negative")
    vo.wait_for_gossip()
    through_old = vo[old].dav(new).status("MOVE", f"{top}/exam", destination=f"{top}/open")
    check_equal("a rename that would leave a denial behind is refused", through_old, 403)
    owner.dav().must("MOVE", f"{top}/exam", destination=f"{top}/test")
    vo.wait_for_gossip()
    for peer in (new, old):
        statuses = [vo[peer].dav("sam").status("GET", f"{top}/{name}") for name in ("notes", "test/answers")]
        check_equal(f"a denial that followed its folder holds at {peer}", statuses, [200, 403])


def new_calls_to_the_release(vo: Vo) -> None:
    """A peer of the release is never sent a call that it lacks, and the user is told what is missing."""
    new, old = _new_and_old(vo)
    peer, top = vo[new], {"ada": "/lab", "bob": "/bob"}[old]
    vo[old].command("setacl", "-dir", top, "-acl", f"user:{new}", "rwida")
    vo.wait_for_gossip()
    source = vo.folder / "tagged"
    source.mkdir()
    (source / "file").write_bytes(b"contents")
    os.setxattr(source / "file", "user.colour", b"red")
    os.utime(source / "file", (1_000_000_000, 1_000_000_000))
    sent = peer.attempt("cp", "-r", source, f"@{top}")
    is_named = sent.returncode == 1 and "does not have the extended attributes" in sent.stderr
    check("cp names the attributes that the release drops", is_named, sent.stderr)
    fetched = peer.attempt("cp", "-r", f"@{top}/tagged", vo.folder / "fetched")
    check("and says that it cannot ask it for any", "may be left out" in fetched.stderr, fetched.stderr)
    check_equal("the time is kept both ways", (vo.folder / "fetched/file").stat().st_mtime, 1_000_000_000)

    vo[old].dav().lock(f"{top}/tagged/file")
    for words in (["locks", f"{top}/tagged"], ["locks", "lift", f"{top}/tagged/file"]):
        answer = peer.attempt(*words)
        check(f"{' '.join(words)} asks for an upgrade", "upgrade it" in answer.stderr, answer.stderr)


def windows(vo: Vo) -> None:
    """An offset that only the release accepts means the same at every peer."""
    body = {"change": "set_acl", "folder": "/lab/west", "entries": [["student", "r"]]}
    window = {"time": ["09:00", "10:00"], "zone": "UTC+2"}
    text, headers = json.dumps(body | {"window": window}), {"Content-Type": JSON}
    statuses = [
        vo[peer].anonymous.basic("ada", PASSWORD).send("POST", f"{API}/changes", text, None, headers).status
        for peer in ("ada", "bob")
    ]
    check("the new version refuses UTC+2", 400 in statuses, str(statuses))
    vo.wait_for_gossip()
    query = {"path": "/lab/west", "user": "sam", "at": "2030-01-07T11:30:00Z"}
    decisions = [vo[peer].get("why", **query)["rights"][0]["decision"] for peer in ("ada", "bob")]
    expected = "Permit" if 200 in statuses else "NotApplicable"
    check_equal("and decides on a stored one as the release does", decisions, [expected, expected])


def revocation(vo: Vo) -> None:
    ada, bob = vo["ada"], vo["bob"]
    ada.dav().write("/lab/secret", b"secret")
    bob.dav().write("/bob/secret", b"secret")

    def statuses() -> list[int]:
        """Each file is asked for through the peer that does not own it."""
        return [bob.dav("sam").status("GET", "/lab/secret"), ada.dav("sam").status("GET", "/bob/secret")]

    ada.command("setacl", "-dir", "/lab", "-acl", "student", "r")
    bob.command("setacl", "-dir", "/bob", "-acl", "student", "r")
    check_eventually("a new ACL entry admits at both peers", statuses, [200, 200])
    ada.command("role", "revoke", "sam", "student")
    check_eventually("a revoked role is refused at both", statuses, [403, 403])
    ada.command("user", "remove", "sam")
    check_eventually("a removed user cannot sign in at either", statuses, [401, 401])
    events = ada.get("audit", peer=bob.get("status")["peer"], topic="writes")["events"]
    check("the founder reads the other peer's audit log", any(one["user"] == "bob" for one in events))


def links(vo: Vo, top: str) -> None:
    dav, path = vo["bob"].dav(), f"{top}/linked"
    dav.write(path, b"first")
    guest = Dav(vo["bob"].anonymous.link(vo["bob"].command("link", path)))
    dav.write(f"{path}.new", b"saved")
    dav.must("MOVE", f"{path}.new", destination=path)
    check_equal(f"{top}: a link to the other version's file outlives a save", guest.read(path), b"saved")


def credentials(vo: Vo) -> None:
    ada, bob = vo["ada"], vo["bob"]
    for peer in (ada, bob):
        peer.command("token", "revoke", peer.command("token"))
    vo.add_user("tim", "student")
    check_eventually("a new user signs in", lambda: bob.dav("tim").status("PROPFIND", "/"), 207)
    if ada.attempt("user", "credentials", "--help").returncode != 0:
        refused = bob.attempt("user", "credentials", "bob", "--revoke")
        check(
            "a founder that cannot end credentials is named", "upgrade it" in refused.stderr, refused.stderr
        )
        return
    gaps = ada.get("credentials", user="tim")["gaps"]
    check_equal("the peers that cannot list credentials are named", len(gaps), 2)
    password = ada.command("user", "credentials", "tim", "--revoke")
    check_eventually("ended credentials end at them too", lambda: bob.dav("tim").status("PROPFIND", "/"), 401)
    check_equal("and they read the user's new record", bob.dav("tim", password).status("PROPFIND", "/"), 207)


def gossip(vo: Vo) -> None:
    counters = [peer.get("status")["gossip"] for peer in vo.peers.values()]
    rejected = {name: sum(one[name] for one in counters) for name in _REJECTED_GOSSIP}
    check_equal("no peer has rejected any gossip", rejected, dict.fromkeys(_REJECTED_GOSSIP, 0))


def promotion(vo: Vo) -> None:
    """This replaces the keeper and removes a peer, so it has to run last."""
    ada, bob, carol = vo["ada"], vo["bob"], vo["carol"]
    audit = json.loads(ada.command("pool", "audit", "/pool", "--json"))
    check_equal(
        "the keeper audits the other version's branches",
        (audit["damaged_shards"], audit["unchecked_shards"]),
        (0, 0),
    )
    check_equal(
        "a client gets the pool's status", carol.get("pools/status", path="/pool")["keeper"]["user"], "ada"
    )
    ada.dav().write("/pool/last", _LARGE)
    ada.dav().set_property("/pool/last", "colour", "grün")
    etag = ada.dav().etag("/pool/last")
    ada.stop()
    check_eventually(
        "the standby reads the keeper's last write", lambda: carol.dav().read("/pool/last") == _LARGE, True
    )
    carol.command("offline")
    carol.dav().write("/pool/queued", b"for the old keeper")
    bob.command("pool", "promote", "/pool")
    found = (bob.dav().etag("/pool/last"), bob.dav().property("/pool/last", "colour"))
    check_equal("once promoted, it has the same ETag and properties", found, (etag, "grün"))

    # The pool takes no writes until all three of its branches are back.
    ada.start()

    def roles() -> object:
        status = ada.get("pools/status", path="/pool")
        return status["keeper"]["user"], [one["user"] for one in status["standbys"]]

    check_eventually("the former keeper returns as a standby", roles, ("bob", ["ada"]))
    check_eventually(
        "the new keeper takes a write from it",
        lambda: ada.dav("bob").status("PUT", "/pool/last", _LARGE[::-1]),
        204,
    )
    check_eventually("and stores it", lambda: bob.dav().read("/pool/last") == _LARGE[::-1], True)

    wait_for("the new keeper is known", lambda: "bob" in [one["owner"] for one in carol.get("pools")], True)
    carol.command("online")
    carol.command("sync")
    check_equal("and gets what was queued", bob.dav().read("/pool/queued"), b"for the old keeper")

    ada.command("peer", "remove", "carol")
    check_eventually(
        "a removed peer is dropped", lambda: [one["user"] for one in bob.get("peers")], ["ada", "bob"]
    )


def native_mount(vo: Vo, top: str) -> None:
    """Only the new binary can mount. Its changes reach an owner of the release as plain writes."""
    if "--davfs" not in vo["bob"].command("mount", "--help"):
        return
    owner, mount = vo["ada"].dav("bob"), vo["bob"].home.with_name("mount")
    owner.must("PUT", f"{top}/large.bin", _LARGE * 3)
    vo["bob"].command("mount", mount, "--path", top)
    try:
        wait_for("the mount shows the file", (mount / "large.bin").exists, True)
        with (mount / "large.bin").open("r+b") as file:
            file.write(b"edited")
        (mount / "made").mkdir()
        (mount / "made/draft").write_bytes(b"saved")
        vo["bob"].command("sync")
        (mount / "made/draft").rename(mount / "made/final")
        (mount / "made/final").chmod(0o755)
        (mount / "gone").mkdir()
        vo["bob"].command("sync")
        (mount / "gone").rmdir()
    finally:
        vo["bob"].command("unmount", mount)
    is_edited = owner.read(f"{top}/large.bin") == b"edited" + (_LARGE * 3)[6:]
    found = (is_edited, owner.read(f"{top}/made/final"), owner.status("PROPFIND", f"{top}/gone"))
    check_equal("a mount's changes reach an owner of the other release", found, (True, b"saved", 404))


def _in_folder_and_pool(*stories: Callable[..., None]) -> list[Callable[[Vo], None]]:
    return [partial(story, top=top) for top in ("/lab", "/pool") for story in stories]


STORIES: dict[Release, list[Callable[[Vo], None]]] = {
    FIRST: [
        membership,
        *_in_folder_and_pool(
            reads, writes, locks, refusals, offline_queue, large_queued_write_and_renamed_pin, links
        ),
        *_in_folder_and_pool(native_mount),
        across_owners,
        commands_with_the_other_peer,
        new_calls_to_the_release,
        renamed_denial,
        windows,
        revocation,
        credentials,
        gossip,
    ]
}
