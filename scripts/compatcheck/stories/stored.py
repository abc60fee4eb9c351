"""What users store with a release, and what must hold for it after an upgrade.

Each story is a generator. Before its `yield`, all four peers run the release. After it, they run the new
binary in the same homes. Both halves run in the order of STORIES, and a story may use what earlier ones made.
"""

import json
import random
from collections.abc import Callable, Iterator

from ..dav import Dav
from ..json_diff import changed_values
from ..releases import FIRST, REPOSITORY, Release
from ..report import check, check_equal, check_eventually, wait_for
from ..vo import Vo, files_in

Story = Iterator[None]
_LARGE = random.Random(1).randbytes(300_000)


def members(vo: Vo) -> Story:
    ada, bob = vo["ada"], vo["bob"]
    for user, role in (("sam", "student"), ("gil", "guest"), ("gone", "student")):
        vo.add_user(user, role)
    ada.command("role", "grant", "sam", "ta", "--until", "2999-01-01")
    invitation = ada.command("invite", "erin")
    vo.wait_for_gossip()
    vo["carol"].dav("sam").names("/")
    bob.dav("gone").names("/")
    ada.command("user", "remove", "gone")
    yield
    check_equal(
        "a password works at a peer that has never seen it", bob.dav("gil").status("PROPFIND", "/"), 207
    )
    check_equal("a wrong password does not", bob.dav("gil", "wrong").status("PROPFIND", "/"), 401)
    check_equal("a removed user stays removed", bob.dav("gone").status("PROPFIND", "/"), 401)
    erin = vo.add_peer("erin", ada.binary, invitation)
    check_equal("an unused invitation admits a peer", erin.get("status")["user"], "erin")
    erin.stop()
    ada.command("peer", "remove", "erin")
    del vo.peers["erin"]


def settings(vo: Vo) -> Story:
    carol = vo["carol"]
    carol.stop()
    carol.start("--cache-size", "123M")
    url = carol.url
    carol.command("neighbour", "add", "bob")
    yield
    found = (carol.url, carol.get("cache")["limit_bytes"])
    check_equal("a peer keeps its address and settings", found, (url, 123 << 20))
    by_hand = [one["user"] for one in carol.get("neighbours") if one["by_hand"]]
    check_equal("and a neighbour that was added by hand", by_hand, ["bob"])


def exposures(vo: Vo) -> Story:
    ada, bob, carol = vo["ada"], vo["bob"], vo["carol"]
    lab = {"plan.txt": b"plan", "tagged.txt": b"tagged", "grün & #1.bin": _LARGE, "closed/exam.txt": b"exam"}
    vo.share("ada", "/lab", lab)
    vo.share("bob", "/bob", {"notes.txt": b"notes"})
    (vo.folder / "single.txt").write_bytes(b"single")
    ada.command("expose", "--read-only", vo.folder / "single.txt", "/lab/single.txt")
    vo.wait_for_gossip()
    carol.dav().write("/bob/written.txt", b"written")
    files = {f"/lab/{name}": contents for name, contents in lab.items()}
    files |= {"/lab/single.txt": b"single", "/bob/notes.txt": b"notes", "/bob/written.txt": b"written"}
    etags = {path: carol.dav().etag(path) for path in files}
    yield
    for peer in (ada, bob):
        dav, where = peer.dav("carol"), f"at the peer of {peer.home.name}"
        check_equal(
            f"exposed files and folders read {where}", {path: dav.read(path) for path in files}, files
        )
        check_equal(f"their ETags are unchanged {where}", {path: dav.etag(path) for path in files}, etags)
    conditional = carol.dav().status("PUT", "/bob/written.txt", b"again", if_match=etags["/bob/written.txt"])
    check_equal("a write with an ETag from before succeeds", conditional, 204)
    check_equal("a read-only exposure stays so", ada.dav().status("PUT", "/lab/single.txt", b"no"), 403)


def acls(vo: Vo) -> Story:
    ada, bob = vo["ada"], vo["bob"]
    window = ["-days", "mon-fri", "-time", "09:00", "17:00", "-date", "2030-01-01", "2030-12-31"]
    ada.command("setacl", "-dir", "/lab", "-acl", "student", "r")
    ada.command("setacl", "-dir", "/lab/closed", "-acl", "user:sam", "l", "-negative")
    ada.command("setacl", "-dir", "/lab", "-acl", "guest", "r", *window, "-tz", "Europe/Stockholm")
    vo.share("ada", "/hand-in", {})
    ada.command("setacl", "-dir", "/hand-in", "-acl", "student", "v(rwid)", "guest", "v(rwid)")
    ada.dav("sam").must("MKCOL", "/hand-in/sam")
    ada.dav("sam").write("/hand-in/sam/essay.txt", b"essay")
    ada.dav("sam").send("GET", "/lab/closed/exam.txt")
    yield
    sam, gil = bob.dav("sam"), bob.dav("gil")
    check_equal("a role's entry admits", sam.read("/lab/plan.txt"), b"plan")
    check_equal("a negative entry refuses", sam.status("GET", "/lab/closed/exam.txt"), 403)
    # A Monday at 09:30 and at 08:30 in Stockholm, a Saturday, and a Monday after the last day.
    times = ("2030-01-07T08:30:00Z", "2030-01-07T07:30:00Z", "2030-01-05T12:00:00Z", "2031-01-06T12:00:00Z")
    rulings = (bob.get("why", path="/lab", user="gil", at=time)["rights"] for time in times)
    admitted = [any(one["right"] == "r" and one["decision"] == "Permit" for one in some) for some in rulings]
    check_equal("a time window keeps its hours, zone, days and dates", admitted, [True, False, False, False])
    reads = [dav.status("GET", "/hand-in/sam/essay.txt") for dav in (sam, gil)]
    check_equal("a reserved folder is open only to the student who made it", reads, [200, 403])
    gil.must("MKCOL", "/hand-in/gil")
    check_equal("another can be reserved", ada.dav("gil").status("PUT", "/hand-in/gil/essay.txt", b"x"), 201)


def bare_offset(vo: Vo) -> Story:
    """The release took a zone that is refused now. A denial with that zone still follows a rename."""
    ada = vo["ada"]
    vo.share("ada", "/west", {"exam/paper.txt": b"paper"})
    ada.command("setacl", "-dir", "/west", "-acl", "student", "r")
    window = ["-date", "2020-01-01", "2099-12-31", "-tz", "UTC+2"]
    ada.command("setacl", "-dir", "/west/exam", "-acl", "student", "r", "-negative", *window)
    yield
    ada.dav().must("MOVE", "/west/exam", destination="/west/moved")
    status = ada.dav("sam").status("GET", "/west/moved/paper.txt")
    check_equal("a denial with an offset for its zone follows a rename", status, 403)


def custom_policy(vo: Vo) -> Story:
    vo.share("ada", "/course", {"material/slides.txt": b"slides", "marks.txt": b"marks"}, rights=None)
    vo["ada"].command("policy", "add", REPOSITORY / "policies/course.xml")
    yield
    sam = vo["bob"].dav("sam")
    statuses = [sam.status("GET", f"/course/{name}") for name in ("material/slides.txt", "marks.txt")]
    check_equal("a custom policy admits and refuses as before", statuses, [200, 403])


def properties_and_locks(vo: Vo) -> Story:
    bob = vo["bob"].dav()
    bob.set_property("/lab/tagged.txt", "colour", "grün")
    bob.set_property("/lab/closed", "colour", "blå")
    bob.write("/lab/locked.txt", b"locked")
    token = bob.lock("/lab/locked.txt")
    yield
    at_owner = vo["ada"].dav("carol")
    found = [at_owner.property(path, "colour") for path in ("/lab/tagged.txt", "/lab/closed")]
    check_equal("a file and a folder have their properties", found, ["grün", "blå"])
    check_equal("a lock keeps others out", at_owner.status("PUT", "/lab/locked.txt", b"carol's"), 423)
    check_equal(
        "its token still writes", bob.status("PUT", "/lab/locked.txt", b"bob's", If=f"({token})"), 204
    )
    check_equal("and unlocks", bob.status("UNLOCK", "/lab/locked.txt", lock_token=token), 204)


def credentials(vo: Vo) -> Story:
    ada = vo["ada"]
    token = ada.command("token", "--path", "/lab", "--rights", "r", "--ttl", "1d")
    revoked = ada.command("token", "--ttl", "1d")
    ada.command("token", "revoke", revoked)
    link = ada.command("link", "/lab/plan.txt")
    disk = vo.share("ada", "/linked", {"f": b"first"})
    ending = ada.command("link", "/linked/f")
    device = ada.command("password", "create", "laptop")
    yield
    by_token = Dav(ada.anonymous.bearer(token))
    check_equal("a token reads", by_token.read("/lab/plan.txt"), b"plan")
    beyond = [by_token.status("PUT", "/lab/new", b"no"), by_token.status("GET", "/course/marks.txt")]
    check_equal("only within its rights and path", beyond, [403, 403])
    check_equal("a revoked token stays so", Dav(ada.anonymous.bearer(revoked)).status("PROPFIND", "/"), 401)
    check_equal("a link reads", Dav(ada.anonymous.link(link)).read("/lab/plan.txt"), b"plan")
    guest = Dav(ada.anonymous.link(ending))
    (disk / "f.new").write_bytes(b"saved")
    (disk / "f.new").replace(disk / "f")
    check_equal("it outlives a save", guest.read("/linked/f"), b"saved")
    (disk / "f").unlink()
    (disk / "f").write_bytes(b"another")
    check_equal("and ends with its file", guest.status("GET", "/linked/f"), 401)
    check_equal("a device password reads", vo["carol"].dav("ada", device).read("/lab/plan.txt"), b"plan")


def audit_log(vo: Vo) -> Story:
    def events() -> list[tuple[str, str]]:
        return [(event["time"], event["event"]) for event in vo["ada"].get("audit")["events"]]

    before = events()
    yield
    check("the audit log has its earlier events", before and set(before) <= set(events()))


def pool(vo: Vo) -> Story:
    ada, carol = vo["ada"], vo["carol"].dav()
    vo.create_pool("/archive", "ec:2+1", lenders=["ada", "bob", "carol"], standby="bob")
    ada.command("pool", "rule", "/archive", "--name", "*.csv", "--level", "mirror:2", "--compress")
    ada.command("pool", "set", "/archive", "--grace", "3h")
    files = {"/archive/small": b"small", "/archive/dir/large": _LARGE, "/archive/rows.csv": b"a,b\n" * 30_000}
    carol.must("MKCOL", "/archive/dir")
    for path, contents in (files | {"/archive/deleted": b"deleted"}).items():
        carol.write(path, contents)
    carol.must("DELETE", "/archive/deleted")
    carol.set_property("/archive/small", "stage", "raw")
    etags = {path: carol.etag(path) for path in files}
    before = ada.get("pools/status", path="/archive")
    yield
    keeper, after = ada.dav(), ada.get("pools/status", path="/archive")
    kept = ("rules", "grace", "files", "bytes", "keeper", "standbys")
    changes = [change for key in kept for change in changed_values(before[key], after[key], key)]
    check_equal("a pool has its rules, settings and standby", changes, [])
    check_equal("its listing is the same", keeper.names("/archive"), ["dir", "rows.csv", "small"])
    check("its files read at each level", {path: keeper.read(path) for path in files} == files)
    check_equal("their ETags are unchanged", {path: keeper.etag(path) for path in files}, etags)
    found = [file["path"] for file in ada.get("find", path="/archive", tag="stage=raw")["found"]]
    check_equal("a file is found by its property", found, ["/archive/small"])
    audit = json.loads(ada.command("pool", "audit", "/archive", "--json"))
    counts = [audit[key] for key in ("files", "damaged_shards", "unchecked_shards")]
    check_equal("an audit reads every shard", counts, [len(files), 0, 0])
    carol.write("/archive/added", _LARGE[::-1])
    check("the pool takes a write", keeper.read("/archive/added") == _LARGE[::-1])


def conflicts(vo: Vo) -> Story:
    dave = vo["dave"]
    disk = vo.share("ada", "/disputed", {"paper.txt": b"first"})
    dave.command("pin", "/disputed")
    dave.command("offline")
    dave.dav().write("/disputed/paper.txt", b"dave's")
    vo["ada"].dav().write("/disputed/paper.txt", b"ada's, made later")
    dave.command("online")
    dave.command("sync")
    yield
    for peer in (vo["ada"], dave):
        copies = [one["kept_as"] for one in peer.get("conflicts") if one["kind"] == "conflict"]
        losers = [(disk / copy.removeprefix("/disputed/")).read_bytes() for copy in copies]
        check_equal(f"the peer of {peer.home.name} lists a conflict and its copy", losers, [b"dave's"])


def pins(vo: Vo) -> Story:
    dave = vo["dave"]
    files = {"/pinned/small.txt": b"small", "/pinned/deep/large.bin": _LARGE}
    vo.share("bob", "/pinned", {path.removeprefix("/pinned/"): contents for path, contents in files.items()})
    dave.command("pin", "/pinned")
    dave.dav().read("/lab/plan.txt")
    yield
    # The next story has switched the peer to offline.
    check("a peer that was switched to offline still is", dave.get("status")["offline"])
    check_equal("it lists a pinned folder", dave.dav().names("/pinned"), ["deep", "small.txt"])
    check_equal("it reads a cached file", dave.dav().read("/lab/plan.txt"), b"plan")
    dave.command("cache", "clear")
    check(
        "pinned files read, also after the cache is cleared", {p: dave.dav().read(p) for p in files} == files
    )


def offline_queue(vo: Vo) -> Story:
    ada, dave, dav = vo["ada"], vo["dave"], vo["dave"].dav()
    names = ("edited", "moved", "deleted", "tagged", "locked", "closed/other")
    disk = vo.share("ada", "/trip", {name: name.encode() for name in names})
    dave.command("pin", "/trip")
    dave.command("offline")
    dav.write("/trip/closed/refused", b"refused at first")
    ada.command("setacl", "-dir", "/trip/closed", "-acl", "user:dave", "wi", "-negative")
    dave.command("online")
    wait_for("the write is refused", lambda: [one["refused"] for one in dave.get("cache")["queue"]], [True])
    dave.command("offline")
    dav.write("/trip/edited", b"edited once")
    dav.write("/trip/edited", b"edited twice")
    dav.must("MKCOL", "/trip/made")
    dav.write("/trip/made/large", _LARGE)
    dav.must("MOVE", "/trip/moved", destination="/trip/made/moved")
    dav.must("DELETE", "/trip/deleted")
    dav.set_property("/trip/tagged", "colour", "grön")
    token = dav.lock("/trip/locked")
    dav.write("/trip/locked", b"written under the lock", If=f"({token})")
    yield
    check_equal(
        "queued changes show offline", dav.names("/trip"), ["closed", "edited", "locked", "made", "tagged"]
    )
    check_equal("with their contents", dav.read("/trip/edited"), b"edited twice")
    dav.write("/trip/edited", b"edited after the upgrade")
    dave.command("online")
    check_eventually(
        "the queue is sent, except for the refused write",
        lambda: [(one["path"], one["refused"]) for one in dave.get("cache")["queue"]],
        [("/trip/closed/refused", True)],
    )
    expected = {
        "edited": b"edited after the upgrade",
        "locked": b"written under the lock",
        "tagged": b"tagged",
    }
    expected |= {"made/large": _LARGE, "made/moved": b"moved", "closed/other": b"closed/other"}
    check(
        "the owner's disk has every change, and no conflict copy",
        files_in(disk) == expected,
        str([*files_in(disk)]),
    )
    check_equal("the owner has the property", ada.dav().property("/trip/tagged", "colour"), "grön")
    listed = [one["path"] for one in dave.get("conflicts") if one["kind"] == "conflict"]
    check_equal("no new conflict is listed", listed, ["/disputed/paper.txt"])
    with_token = dav.status("PUT", "/trip/locked", b"online", If=f"({token})")
    check_equal("the token of a lock that was taken offline still writes", with_token, 204)
    ada.command("setacl", "-dir", "/trip/closed", "-acl", "user:dave", "none", "-negative")
    vo.wait_for_gossip()
    dave.command("sync")
    sent = files_in(disk).get("closed/refused")
    check_equal("the refused write is sent once it is allowed", sent, b"refused at first")


def founder_away_and_backup(vo: Vo) -> Story:
    """This stops the founder's peer for good, so its second half has to run last."""
    ada, bob, backup = vo["ada"], vo["bob"], vo.folder / "ada.backup"
    ada.command("backup", backup)
    yield
    ada.stop()
    # Sam has signed in at this peer, but only before the upgrade.
    check_equal(
        "a remembered sign-in works while the founder is away",
        vo["carol"].dav("sam").status("PROPFIND", "/"),
        207,
    )
    bob.command("cache", "clear")
    check_eventually(
        "the standby serves the pool", lambda: bob.dav().read("/archive/dir/large") == _LARGE, True
    )

    restored = vo.empty_home("restored", ada.binary)
    restored.command("restore", backup)
    restored.start()
    check_equal(
        "a backup restores, with passwords, ACLs and exposures",
        restored.dav("sam").read("/lab/plan.txt"),
        b"plan",
    )
    check_equal("and properties", restored.dav("sam").property("/lab/tagged.txt", "colour"), "grün")
    restored.command("user", "add", "late", "--password-file", vo.password_file)
    check_eventually("the restored founder adds a user", lambda: bob.dav("late").status("PROPFIND", "/"), 207)
    restored.command("pool", "recover", "/archive")
    found = [restored.dav("ada").read(path) for path in ("/archive/dir/large", "/archive/added")]
    check("it recovers the pool, with what both versions wrote", found == [_LARGE, _LARGE[::-1]])


STORIES: dict[Release, list[Callable[[Vo], Story]]] = {
    FIRST: [
        members,
        settings,
        exposures,
        acls,
        bare_offset,
        custom_policy,
        properties_and_locks,
        credentials,
        audit_log,
        pool,
        conflicts,
        pins,
        offline_queue,
    ]
}
