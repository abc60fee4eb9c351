"""Runs the stories in order: each builds on those before it."""

import os
import shutil
import sys
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

from harness.checks import require

from . import managing, sharing, using
from .testbed import Testbed

STORIES = [
    sharing.expose_upload_and_share,
    sharing.read_through_another_peer,
    sharing.settle_conflicts,
    sharing.hand_out_a_link,
    sharing.limit_access_by_time,
    using.work_with_files,
    using.watch_and_cancel_an_upload,
    using.hostile_names_stay_text,
    using.browse_ten_thousand_files,
    using.use_only_the_keyboard,
    using.hand_in_to_a_drop_box,
    managing.lift_a_lock,
    managing.manage_users,
    managing.manage_policies_and_read_the_log,
    managing.manage_the_peer,
    managing.watch_a_pool,
    managing.keep_a_lender,
    managing.manage_the_account,
]


def main() -> None:
    binary, work, a, b = sys.argv[1:]
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"),
            chromium_sandbox=os.geteuid() != 0,
            args=["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"],
        )
        testbed = Testbed(binary, Path(work), {"a": a, "b": b}, browser)
        ada, bob = testbed.new_browser("a"), testbed.new_browser("b")
        for story in STORIES:
            try:
                story(testbed, ada, bob)
            except Exception:
                pages = [page for context in browser.contexts for page in context.pages]
                shown = [page.inner_text("body")[:1500] for page in pages]
                print(*testbed.errors, *shown, sep="\n---\n", file=sys.stderr)
                raise
            require(not testbed.errors, f"errors in the console: {testbed.errors}")
            print("ok:", story.__name__.replace("_", " "), flush=True)


main()
