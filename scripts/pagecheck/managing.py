"""Administration: users, policies, the audit log, peers, pools and accounts."""

from pathlib import Path

from playwright.sync_api import expect

from harness.checks import require

from .testbed import BrowserUser, Testbed


def lift_a_lock(testbed: Testbed, ada: BrowserUser, bob: BrowserUser) -> None:
    lock = """<lockinfo xmlns="DAV:"><lockscope><exclusive/></lockscope><locktype><write/></locktype>
        <owner>&lt;b&gt;Writer</owner></lockinfo>"""
    take = """(body) => fetch("/vo/results/README.md", {
        method: "LOCK", body, headers: { "x-vofs-key": localStorage.getItem("vofs-key") } })"""
    bob.page.evaluate(take, lock)
    ada.open(".vofs/#/share/vo/results")
    expect(ada.row("<b>Writer")).to_contain_text("bob")
    ada.check_layout("locks")
    ada.press("Lift the lock on /vo/results/README.md")
    ada.confirm("Lift")
    ada.sees("There are no locks")
    require("README" not in testbed.vofs("a", "locks"), "the lock is still there")


def manage_users(testbed: Testbed, ada: BrowserUser, _: BrowserUser) -> None:
    ada.tab("Users")
    ada.press("Invite")
    ada.confirm("Create invitation", User_name="carol", Roles="teacher")
    ada.sees("works only on the authority's own machine")
    ada.check_layout("invitation")
    require("--join vofs1" in ada.take_secret(), "there is no invitation")
    ada.press("Invite")
    ada.confirm("Create invitation", User_name="Bob")
    expect(ada.dialog()).to_contain_text("bob is a user already")
    ada.confirm("Invite bob again")
    require("--join vofs1" in ada.take_secret(), "there is no second invitation")
    ada.press("Add a user")
    ada.dialog().get_by_label("User name").fill("sam")
    ada.dialog().get_by_label("Roles").fill("Course Admin")
    with ada.expects_refusal(422):
        ada.press("Add", ada.dialog())
        ada.sees("is not a valid role")
    ada.confirm("Add", User_name="sam", Roles="student")
    password = ada.take_secret()
    ada.choose_action("sam", "Grant a role")
    ada.dialog().get_by_label("Last day").fill("2099-06-30")
    ada.confirm("Grant", Role="ta")
    expect(ada.row("sam")).to_contain_text("ta until 1 Jul 2099")
    ada.check_layout("users")

    sam = testbed.new_browser("b")
    sam.open("")
    sam.sign_in("sam", password)
    expect(sam.page.get_by_role("navigation", name="Sections")).to_have_text("FilesMountPools")
    with sam.expects_refusal(403):
        sam.open(".vofs/#/files/vo/results")
        sam.is_at("Permission denied")
    sam.page.context.close()
    ada.choose_action("sam", "Revoke a role")
    ada.confirm("Revoke")
    expect(ada.row("sam")).not_to_contain_text("student")
    ada.choose_action("sam", "Credentials")
    expect(ada.dialog()).to_contain_text("browser")
    ada.check_layout("credentials")
    ada.confirm("End all")
    require(ada.take_secret() != password, "there is no new password")
    ada.choose_action("sam", "Remove")
    ada.confirm("Remove")
    expect(ada.row("sam")).to_have_count(0)


def manage_policies_and_read_the_log(testbed: Testbed, ada: BrowserUser, _: BrowserUser) -> None:
    example = Path(__file__).parents[2] / "policies/course.xml"
    ada.tab("Policies")
    ada.press("Add a policy")
    ada.dialog().get_by_label("XACML 3.0 file").set_input_files(example)
    ada.confirm("Add")
    ada.press("Show course")
    expect(ada.dialog()).to_contain_text("<Policy")
    ada.check_layout("policy")
    ada.confirm("Close")
    ada.check_layout("policies")
    ada.press("Remove course")
    ada.confirm("Remove")
    require("course" not in testbed.vofs("a", "policy", "list"), "the policy is still in force")

    ada.tab("Audit log")
    expect(ada.row("remove user")).to_contain_text("sam")
    ada.check_layout("audit")
    ada.page.get_by_label("Show").select_option(label="Writes to files")
    expect(ada.row("/hand-in/essay.txt")).to_contain_text("bob")
    ada.page.get_by_label("Show").select_option(label="Refusals and failed sign-ins")
    ada.page.get_by_label("Logged by peer").select_option(index=1)
    expect(ada.row("sam lacks the right").first).to_be_visible()


def manage_the_peer(testbed: Testbed, ada: BrowserUser, bob: BrowserUser) -> None:
    bob.tab("Peers")
    expect(bob.page.get_by_role("img", name="2 peers and 1 link")).to_be_visible()
    bob.press("Add a neighbour")
    bob.dialog().get_by_role("textbox").fill("ada")
    bob.confirm("Add")
    bob.sees("added manually")
    bob.check_layout("peers")
    bob.tab("My peer")
    bob.press("Unpin /vo/results")
    bob.sees("Nothing is pinned")

    ada.tab("My peer")
    ada.check_layout("peer-owner")
    ada.press("Unexpose /hand-in")
    ada.confirm("Unexpose")
    require("/hand-in" not in testbed.vofs("a", "tree"), "it is still exposed")

    ada.tab("Mount", "Use the files as a drive")
    ada.sees(f"{ada.url} ~/shared")
    mount_point = testbed.work / "mounted"
    ada.press("Mount a folder")
    ada.confirm("Mount", Folder_on_this_machine=str(mount_point))
    require((mount_point / "vo").is_dir(), "the tree is not mounted")
    ada.check_layout("mount")
    ada.press(f"Unmount {mount_point}")
    ada.confirm("Unmount")
    ada.sees("Nothing is mounted")
    ada.follow("Windows")
    ada.sees(f"\\\\127.0.0.1@SSL@{ada.url.split(':')[-1].rstrip('/')}\\DavWWWRoot /user:ada")
    ada.check_layout("mount-windows")


def watch_a_pool(testbed: Testbed, ada: BrowserUser, _: BrowserUser) -> None:
    ada.tab("Pools")
    ada.sees("There is no pool yet")
    for home in "ab":
        testbed.vofs(home, "offer", f"lent-{home}", "--size", "1G")
    testbed.vofs("a", "pool", "create", "/archive", "--level", "mirror:2", "--rate", "64K")
    testbed.vofs("a", "pool", "rule", "/archive", "--name", "*.log", "--min-size", "1M", "--compress")
    testbed.vofs("a", "cp", str(testbed.write("run-1.dat", bytes(20 << 20))), "@/archive/")
    ada.open(".vofs/#/files/archive")
    ada.follow("In ada's pool")
    ada.sees("Every file has all its shards")
    ada.check_layout("pool")

    (testbed.work / "lent-b").rename(testbed.work / "unplugged")
    ada.press("Refresh")
    ada.sees("1 file at risk")
    expect(ada.row("bob's offer")).to_contain_text("the offered folder is missing")
    testbed.vofs("b", "offer", "lent-again", "--size", "1G")
    testbed.vofs("a", "pool", "set", "/archive", "--grace", "1s")
    # The page refreshes by itself.
    expect(ada.page.get_by_role("progressbar", name="Repair")).to_be_visible()
    ada.check_layout("pool-at-risk")
    testbed.vofs("a", "pool", "set", "/archive", "--rate", "1G")
    ada.sees("Every file has all its shards")
    ada.tab("Pools")
    expect(ada.row("/archive")).to_contain_text("online")
    ada.check_layout("pools")


def keep_a_lender(testbed: Testbed, ada: BrowserUser, _: BrowserUser) -> None:
    testbed.vofs("b", "offer", "lent-alone", "--size", "1G")
    offer = next(line for line in testbed.vofs("b", "offer", "list").splitlines() if "lent-alone" in line)
    testbed.vofs("a", "pool", "create", "/alone", "--level", "single", "--branch", offer.split()[0])
    testbed.vofs("a", "cp", str(testbed.write("only-copy", "data")), "@/alone/")
    ada.tab("Users")
    ada.choose_action("bob", "Remove")
    with ada.expects_refusal(409):
        ada.press("Remove", ada.dialog())
        ada.sees("vofs pool drain /alone 0")
    expect(ada.dialog().get_by_label("Remove even if")).not_to_be_checked()
    ada.check_layout("remove-lender")
    ada.confirm("Cancel")


def manage_the_account(testbed: Testbed, _: BrowserUser, bob: BrowserUser) -> None:
    bob.tab("bob")
    bob.press("Add a device")
    bob.confirm("Create", Device_name="phone")
    device = bob.take_secret()
    bob.check_layout("account")
    bob.press("Change password")
    bob.confirm("Change password", New_password="battery staple", Repeat_new_password="battery staple")
    bob.sees("Your password has been changed")
    bob.press("Sign out")
    bob.is_at("Sign in")
    bob.open("vo/results/README.md")
    bob.sign_in("bob", device)
    bob.sees("ada's README.md")
    expect(bob.page.get_by_role("navigation", name="Sections")).to_have_text("FilesMount")

    bob.page.goto(testbed.vofs("b", "web").strip())
    bob.tab("My peer")
