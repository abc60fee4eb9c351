"""Checks that print one line each. The first that fails raises CheckError, which ends the run."""

from collections.abc import Callable

from harness.checks import CheckError, require, wait_until


def check(what: str, condition: object, detail: str = "") -> None:
    require(condition, f"{what}\n  {detail}" if detail else what)
    print(f"ok: {what}")


def check_equal(what: str, found: object, expected: object) -> None:
    check(what, found == expected, _mismatch(found, expected))


def check_eventually(what: str, probe: Callable[[], object], expected: object) -> None:
    wait_for(what, probe, expected)
    print(f"ok: {what}")


def wait_for(what: str, probe: Callable[[], object], expected: object) -> None:
    """Calls `probe` until it returns `expected`. Until then it may also raise CheckError."""
    detail = ""

    def matches() -> bool:
        nonlocal detail
        try:
            found = probe()
        except CheckError as error:
            detail = str(error)
            return False
        detail = _mismatch(found, expected)
        return found == expected

    try:
        wait_until(what, matches)
    except CheckError as timeout:
        raise CheckError(f"{timeout}\n  {detail}") from None


def _mismatch(found: object, expected: object) -> str:
    return f"expected {expected!r:.1000}\n  found    {found!r:.2000}"
