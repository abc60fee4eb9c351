"""The main job: ada shares a folder, and bob works in it through his own peer."""

import zipfile
from pathlib import Path

from playwright.sync_api import expect

from harness.checks import require, wait_until

from .testbed import BrowserUser, Testbed

CHART = """<svg xmlns="http://www.w3.org/2000/svg" width="420" height="220"><script>alert("svg")</script>
<path d="M20 200 120 120 220 150 400 20" fill="none" stroke="teal" stroke-width="4"/></svg>"""


def expose_upload_and_share(testbed: Testbed, ada: BrowserUser, _: BrowserUser) -> None:
    disk = testbed.write("ada/results/README.md", "# Results\n").parent
    ada.open("")
    ada.is_at("Sign in")
    ada.check_layout("sign-in")
    with ada.expects_refusal(401):
        ada.sign_in("ada", "wrong-horse")
        ada.sees("wrong user name or password")
    ada.sign_in("ada")
    ada.sees("Nobody has exposed a folder yet")
    ada.check_layout("empty")
    ada.follow("Expose a folder")
    ada.press("Expose a folder")
    ada.press("results")
    expect(ada.page.get_by_label("Folder on this machine")).to_have_value(str(disk))
    ada.check_layout("expose")
    ada.confirm("Expose", Path_in_the_shared_tree="/vo/results")
    ada.sees("only you can see into /vo/results")

    ada.press("Check")
    ada.sees("bob cannot open it")
    ada.press("Give access")
    ada.dialog().get_by_label("Who").select_option(label="Role teacher")
    ada.dialog().get_by_role("combobox", name="Rights").select_option(label="Read and write")
    ada.confirm("Save")
    expect(ada.row("Role teacher")).to_contain_text("read, change files, add, delete")

    ada.follow("Back to files")
    ada.is_at("results")
    big = bytes(range(256)) * 12_000
    testbed.write("desk/raw data/run 1/values.bin", big)
    (testbed.work / "desk/raw data/empty").mkdir()
    files = [testbed.write("desk/notes.txt", "first draft\n"), testbed.write("desk/chart.svg", CHART)]
    ada.drop(*files, testbed.work / "desk/raw data")
    ada.sees("Uploaded 3 files")
    require((disk / "raw data/run 1/values.bin").read_bytes() == big, "the upload differs")
    require((disk / "raw data/empty").is_dir(), "the empty folder is missing")
    expect(ada.row("notes.txt")).to_contain_text("12 B")


def read_through_another_peer(testbed: Testbed, _: BrowserUser, bob: BrowserUser) -> None:
    wait_until("bob's peer has the ACL", lambda: "teacher" in testbed.vofs("b", "listacl", "/vo/results"))
    bob.open("vo/results/")
    bob.sign_in("bob")
    bob.is_at("results")
    bob.sees("On ada's disk")
    expect(bob.page.get_by_role("banner").get_by_role("link", name="Users")).to_have_count(0)
    bob.follow("notes.txt")
    expect(bob.page.locator("pre")).to_have_text("first draft")
    bob.check_layout("text")
    with bob.page.expect_download() as download:
        bob.press("Download")
    require(Path(download.value.path()).read_text() == "first draft\n", "the download differs")
    bob.follow("results")
    expect(bob.row("notes.txt")).to_contain_text("cached")
    bob.follow("chart.svg")
    expect(bob.page.get_by_alt_text("chart.svg")).to_have_js_property("naturalWidth", 420)
    bob.check_layout("image")
    bob.follow("vo")
    expect(bob.row("results")).to_contain_text("adaonline")
    bob.choose_action("results", "Pin for offline use")
    expect(bob.row("results")).to_contain_text("pinned")
    bob.check_layout("exposures")


def settle_conflicts(testbed: Testbed, _: BrowserUser, bob: BrowserUser) -> None:
    disk = testbed.work / "ada/results"
    bob.tab("My peer")
    bob.press("Work offline")
    bob.sees("You are working offline")
    bob.open("vo/results")
    edits = [testbed.write(f"desk/{name}", f"bob's {name}\n") for name in ("notes.txt", "README.md")]
    bob.page.locator("input[type=file]").set_input_files(edits)
    bob.check_layout("replace")
    bob.confirm("Replace")
    expect(bob.row("notes.txt")).to_contain_text("waiting to sync")
    bob.check_layout("folder")
    for name in ("notes.txt", "README.md"):
        (disk / name).write_text(f"ada's {name}\n")
    bob.tab("My peer")
    expect(bob.row("/vo/results/notes.txt")).to_contain_text("bob")
    bob.check_layout("peer")
    bob.press("Go online")
    expect(bob.page.get_by_role("button", name="Work offline")).to_be_visible()
    testbed.vofs("b", "sync")

    bob.page.reload()
    bob.tab("Conflicts 2", "Conflicts")
    bob.sees("bob's notes.txt")
    bob.check_layout("conflicts")
    for kept in ("bob's notes.txt", "ada's README.md"):
        bob.press("Keep this one", bob.page.get_by_role("group").filter(has_text=kept))
        bob.confirm("Keep this version")
        expect(bob.page.get_by_text(kept)).to_have_count(0)
        require((disk / kept.split()[1]).read_text() == f"{kept}\n", f"{kept} was not kept")
    bob.sees("There are no conflicts")
    require(not list(disk.glob("*conflict*")), "a conflict copy is left")


def hand_out_a_link(testbed: Testbed, ada: BrowserUser, _: BrowserUser) -> None:
    ada.choose_action("raw data", "Share")
    ada.press("Create a link")
    ada.confirm("Create link")
    ada.check_layout("link-made")
    link, guest = ada.take_secret(), testbed.new_browser("a")
    guest.page.goto(link)
    guest.follow("run 1")
    guest.is_at("run 1")
    guest.check_layout("link-visitor")
    expect(guest.page.get_by_role("button", name="Upload")).to_have_count(0)
    guest.follow("raw data")
    guest.is_at("raw data")
    with guest.page.expect_download() as download:
        guest.press("Download as zip")
    require(download.value.suggested_filename == "raw data.zip", download.value.suggested_filename)
    with zipfile.ZipFile(download.value.path()) as archive:
        names = ["raw data/", "raw data/empty/", "raw data/run 1/", "raw data/run 1/values.bin"]
        require(archive.namelist() == names, f"the zip has {archive.namelist()}")
        original = (testbed.work / "desk" / names[-1]).read_bytes()
        require(archive.read(names[-1]) == original, "the zipped file differs")

    ada.press("Revoke the link to /vo/results/raw data")
    ada.sees("There are no links")
    with guest.expects_refusal(401):
        guest.follow("run 1")
        guest.sees("this link has expired, was revoked")
    guest.check_layout("link-revoked")
    guest.page.context.close()


def limit_access_by_time(testbed: Testbed, ada: BrowserUser, _: BrowserUser) -> None:
    ada.press("Give access")
    dialog = ada.dialog()
    dialog.get_by_label("Who").select_option(label="bob")
    dialog.get_by_label("Deny these rights").check()
    dialog.get_by_text("Only at certain times").click()
    dialog.get_by_label("sat").check()
    ada.check_layout("acl")
    ada.confirm("Save", Start_time="09:00", End_time="17:00", First_day="2099-01-01", Last_day="2099-12-31")
    expect(ada.row("denied")).to_contain_text("09:00\u201317:00, sat, 2099-01-01 to 2099-12-31")
    for time, verdict in [
        ("2099-01-03T18:00", "bob can open it"),
        ("2099-01-03T12:00", "bob cannot open it"),
    ]:
        ada.page.get_by_label("Time (default: now)").fill(time)
        ada.press("Check")
        ada.sees(verdict)
    ada.check_layout("share")
    before = testbed.vofs("a", "listacl", "/vo/results/raw data")
    ada.press("Edit bob")
    ada.confirm("Save")
    require(testbed.vofs("a", "listacl", "/vo/results/raw data") == before, "saving unchanged changed it")
    ada.press("Remove bob")
    expect(ada.row("denied")).to_have_count(0)
