"""The peers, and the browsers that visit them."""

import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from playwright.sync_api import Browser, ConsoleMessage, Locator, Page, expect

from harness.checks import require
from harness.peer import PASSWORD

WIDE, NARROW = 1200, 360


@dataclass
class BrowserUser:
    """One browser, with cookies of its own."""

    page: Page
    url: str
    errors: list[str]

    def open(self, path: str) -> None:
        self.page.goto(self.url + path)

    def press(self, name: str, within: Locator | None = None) -> None:
        (within or self.page).get_by_role("button", name=name, exact=True).click()

    def follow(self, name: str) -> None:
        self.page.get_by_role("link", name=name, exact=True).click()

    def tab(self, name: str, title: str | None = None) -> None:
        self.page.get_by_role("banner").get_by_role("link", name=name, exact=True).click()
        self.is_at(title or name)

    def is_at(self, title: str) -> None:
        expect(self.page.get_by_role("heading", level=1)).to_have_text(title)

    def sees(self, text: str) -> None:
        expect(self.page.get_by_text(text).first).to_be_visible()

    def row(self, text: str) -> Locator:
        return self.page.get_by_role("row").filter(has_text=text)

    def dialog(self) -> Locator:
        return self.page.get_by_role("dialog").last

    def confirm(self, verb: str, **typed: str) -> None:
        """Fills the open dialog's fields, whose labels have _ for a space, and waits until it has closed."""
        dialog = self.dialog().element_handle()
        for label, text in typed.items():
            self.dialog().get_by_label(label.replace("_", " "), exact=True).fill(text)
        self.press(verb, self.dialog())
        dialog.wait_for_element_state("hidden")

    def take_secret(self) -> str:
        """Returns the password, link or invitation that the open dialog shows, and closes the dialog."""
        text = self.dialog().locator("code").inner_text()
        self.confirm("Done")
        return text

    def choose_action(self, name: str, action: str) -> None:
        self.press(f"Actions for {name}")
        self.page.get_by_role("menuitem", name=action, exact=True).click()

    def sign_in(self, user: str, password: str = PASSWORD) -> None:
        self.page.get_by_label("User name").fill(user)
        self.page.get_by_label("Password").fill(password)
        self.page.keyboard.press("Enter")

    def drop(self, *paths: Path) -> None:
        """Simulates dragging files in from the desktop."""
        data = {"items": [], "files": [str(path) for path in paths], "dragOperationsMask": 1}
        session = self.page.context.new_cdp_session(self.page)
        for kind in ("dragEnter", "dragOver", "drop"):
            session.send("Input.dispatchDragEvent", {"type": kind, "x": WIDE / 2, "y": 400, "data": data})

    @contextmanager
    def expects_refusal(self, status: int) -> Iterator[None]:
        """Requires a response with `status` within the block, and ignores the error that Chromium logs."""
        before = len(self.errors)
        yield
        self.page.evaluate("null")
        rest = [error for error in self.errors[before:] if f"status of {status}" not in error]
        require(len(rest) < len(self.errors) - before, f"nothing was refused with {status}")
        self.errors[before:] = rest

    def check_layout(self, name: str) -> None:
        """Checks that no content overflows in a wide or a narrow window, and takes the screenshots."""
        expect(self.page.locator("main[aria-busy]")).to_have_count(0)
        for width in (NARROW, WIDE):
            self.page.set_viewport_size({"width": width, "height": 760})
            self.page.emulate_media(color_scheme="dark" if width == NARROW else "light")
            overflows = """[document.documentElement, ...document.querySelectorAll("dialog, .card")]
                .some((element) => element.scrollWidth > element.clientWidth)"""
            if folder := os.environ.get("SHOTS"):
                is_whole = self.page.locator("dialog, [popover]").count() == 0 and name != "many"
                self.page.screenshot(path=Path(folder, f"{name}-{width}.png"), full_page=is_whole)
            require(not self.page.evaluate(overflows), f"{name} is too wide for {width} pixels")


@dataclass
class Testbed:
    """Ada's peer is in the home `a`, and that of bob, a teacher, in `b`."""

    binary: str
    work: Path
    urls: dict[str, str]
    browser: Browser
    errors: list[str] = field(default_factory=list)

    def vofs(self, home: str, *words: str) -> str:
        command = [self.binary, "--home", str(self.work / home), *words]
        done = subprocess.run(command, cwd=self.work, capture_output=True, text=True, timeout=60)
        require(done.returncode == 0, f"vofs {' '.join(words)}: {done.stderr}")
        return done.stdout

    def write(self, name: str, contents: str | bytes) -> Path:
        path = self.work / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return path

    def new_browser(self, home: str) -> BrowserUser:
        page = self.browser.new_context(ignore_https_errors=True, locale="en-GB").new_page()
        page.set_viewport_size({"width": WIDE, "height": 760})

        def record_error(message: ConsoleMessage) -> None:
            if message.type in ("error", "warning"):
                self.errors.append(f"{message.text} ({message.location['url']})")

        page.on("console", record_error)
        page.on("pageerror", lambda error: self.errors.append(error.stack or error.message))
        page.on("dialog", lambda dialog: self.errors.append(f"a script ran: {dialog.message}"))
        peers = tuple(self.urls.values())
        page.on("request", lambda sent: None if sent.url.startswith(peers) else self.errors.append(sent.url))
        return BrowserUser(page, self.urls[home], self.errors)
