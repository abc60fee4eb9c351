"""Assertions, and waiting for a condition."""

import time
from collections.abc import Callable


class CheckError(Exception):
    """Something that the script requires is not so. The message is all that its user needs to see."""


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise CheckError(otherwise)


def wait_until(what: str, condition: Callable[[], object], seconds: float = 30, pause: float = 0.05) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        require(time.monotonic() < deadline, f"gave up waiting until {what}")
        time.sleep(pause)
