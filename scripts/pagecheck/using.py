"""Everyday work with files, and what could go wrong in it."""

from urllib.parse import quote

from playwright.sync_api import expect

from harness.checks import require, wait_until

from .testbed import BrowserUser, Testbed


def work_with_files(testbed: Testbed, _: BrowserUser, bob: BrowserUser) -> None:
    disk = testbed.work / "ada/results"
    bob.open("vo/results")
    bob.press("New folder")
    bob.confirm("Create", Name="drafts #1 100%?")
    bob.press("Actions for notes.txt")
    expect(bob.page.get_by_role("menu")).to_be_visible()
    bob.check_layout("menu")
    bob.page.get_by_role("menuitem", name="Rename").click()
    with bob.expects_refusal(412):
        bob.dialog().get_by_label("New name").fill("README.md")
        bob.press("Rename", bob.dialog())
        bob.sees("exists already")
    bob.confirm("Rename", New_name="plan.txt")
    bob.choose_action("plan.txt", "Move")
    bob.confirm("Move", Destination_folder="/vo/results/drafts #1 100%?")
    require((disk / "drafts #1 100%?/plan.txt").read_text() == "bob's notes.txt\n", "it was not moved")
    bob.follow("drafts #1 100%?")
    bob.follow("plan.txt")
    bob.sees("bob's notes.txt")
    bob.follow("results")
    bob.choose_action("drafts #1 100%?", "Delete")
    bob.confirm("Delete")
    require(not (disk / "drafts #1 100%?").exists(), "it was not deleted")

    # An upload must not silently replace a file that appeared after the page listed the folder.
    expect(bob.row("drafts")).to_have_count(0)
    (disk / "late.txt").write_text("ada's")
    with bob.expects_refusal(412):
        bob.drop(testbed.write("desk/late.txt", "bob's"))
        bob.sees("Uploaded 0 files, 1 failed")
    bob.check_layout("upload-failed")
    bob.press("Close")
    require((disk / "late.txt").read_text() == "ada's", "it was replaced")

    for name, encoding in [("utf-16", "utf-16"), ("bom", "utf-8-sig"), ("legacy", "cp1252")]:
        testbed.write(f"ada/results/{name}.txt", "sm\u00f6rg\u00e5s\r\n".encode(encoding))
        bob.open(f".vofs/#/files/vo/results/{name}.txt")
        bob.is_at(f"{name}.txt")
        expect(bob.page.locator("pre")).to_have_text("sm\u00f6rg\u00e5s")
    with bob.expects_refusal(404):
        bob.open(".vofs/#/files/vo/results/nowhere")
        bob.is_at("Not found")
    bob.check_layout("not-found")


def watch_and_cancel_an_upload(testbed: Testbed, ada: BrowserUser, _: BrowserUser) -> None:
    ada.open("vo/results")
    ada.is_at("results")
    network = ada.page.context.new_cdp_session(ada.page)
    line = {"offline": False, "latency": 0, "downloadThroughput": -1, "uploadThroughput": 500_000}
    network.send("Network.enable")
    network.send("Network.emulateNetworkConditions", line)
    ada.drop(testbed.write("desk/film.mp4", bytes(60 << 20)))
    expect(ada.page.get_by_role("progressbar")).not_to_have_js_property("value", 0)
    ada.check_layout("uploading")
    ada.press("Cancel")
    ada.sees("Uploaded 0 files, the rest cancelled")
    ada.press("Close")
    network.send("Network.emulateNetworkConditions", {**line, "uploadThroughput": -1})
    require(not (testbed.work / "ada/results/film.mp4").exists(), "a part of the file was stored")


def hostile_names_stay_text(testbed: Testbed, ada: BrowserUser, _: BrowserUser) -> None:
    names = ['<img src=x onerror="alert(1)">.html', "invoice\u202etxt.exe", "a" * 200]
    for name in names:
        testbed.write(f"ada/results/odd/{name}", "<script>alert(2)</script><b>bold</b>")
    ada.open("vo/results/odd")
    ada.sees("invoice\\u{202e}txt.exe")
    ada.check_layout("odd-names")
    ada.follow(names[0])
    expect(ada.page.locator("pre")).to_have_text("<script>alert(2)</script><b>bold</b>")
    expect(ada.page.locator("main :is(img, b)")).to_have_count(0)

    # Opened directly, the file is rendered as HTML, but in a sandbox with no scripts and no origin.
    page = ada.page.context.new_page()
    with page.expect_console_message(lambda message: "Blocked script execution" in message.text):
        page.goto(f"{ada.url}vo/results/odd/{quote(names[0])}")
    require(page.evaluate("window.origin") == "null", "a member's file has the peer's origin")
    page.close()


def browse_ten_thousand_files(testbed: Testbed, ada: BrowserUser, _: BrowserUser) -> None:
    for number in range(10_000):
        testbed.write(f"ada/results/many/sample-{number}.csv", "x" * (number == 7777))
    ada.open("vo/results/many")
    ada.sees("10,000 items")
    rows = ada.page.locator("tbody tr")
    drawn = rows.count()
    require(drawn < 500, f"{drawn} rows were made at once")
    expect(rows.nth(10)).to_contain_text("sample-10.csv")
    ada.check_layout("many")
    rows.last.scroll_into_view_if_needed()
    expect(rows.nth(drawn)).to_be_attached()
    for _twice in range(2):
        ada.press("Size")
    expect(rows.first).to_contain_text("sample-7777.csv")
    ada.press("Name")
    ada.page.get_by_label("Filter by name").fill("9999")
    expect(rows).to_have_count(1)


def use_only_the_keyboard(testbed: Testbed, _: BrowserUser, bob: BrowserUser) -> None:
    keys = bob.page.keyboard

    def tab_to(name: str) -> None:
        for _ in range(60):
            keys.press("Tab")
            if (
                bob.page.evaluate("document.activeElement.ariaLabel ?? document.activeElement.textContent")
                == name
            ):
                return
        raise AssertionError(f"the Tab key never reaches {name}")

    bob.open("vo")
    bob.is_at("vo")
    tab_to("results")
    keys.press("Enter")
    bob.is_at("results")
    tab_to("Actions for late.txt")
    keys.press("Enter")
    expect(bob.page.get_by_role("menuitem", name="Open")).to_be_focused()
    for _step in range(3):
        keys.press("ArrowUp")
    keys.press("Enter")
    expect(bob.page.get_by_label("New name")).to_be_focused()
    keys.type("early\n")
    wait_until("it is renamed", (testbed.work / "ada/results/early.txt").exists)
    bob.sees("early.txt")


def hand_in_to_a_drop_box(testbed: Testbed, _: BrowserUser, bob: BrowserUser) -> None:
    disk = testbed.write("ada/hand-in/other.txt", "not bob's").parent
    testbed.vofs("a", "expose", str(disk), "/hand-in")
    testbed.vofs("a", "setacl", "-dir", "/hand-in", "-acl", "member", "i")
    wait_until("bob's peer has the ACL", lambda: "member" in testbed.vofs("b", "listacl", "/hand-in"))
    wait_until("bob's peer has the folder", lambda: "/hand-in" in testbed.vofs("b", "tree"))
    with bob.expects_refusal(403):
        bob.open("hand-in")
        bob.sees("You can upload files here")
        bob.check_layout("drop-box")
        with bob.page.expect_response(lambda answer: "shallow" in answer.url):
            bob.drop(testbed.write("desk/essay.txt", "mine"))
        bob.sees("Uploaded 1 file")
    require((disk / "essay.txt").read_text() == "mine", "it was not handed in")
