"""Every command, flag, environment variable and listed value in the release's help is still in the help."""

import re
from collections.abc import Iterator
from pathlib import Path

from harness import processes
from harness.checks import require

from ..report import check
from ..vo import Context

_OPTION = re.compile(r"^ {2,6}(?:(-\w), )?(--[\w-]+)((?: <[^>]+>)*)", re.MULTILINE)
_ARGUMENT = re.compile(r"^  [<\[]\S+", re.MULTILINE)


def run(context: Context) -> None:
    pages = dict(_help_pages(context.old))
    require(("pool", "create") in pages, "the commands could not be read from the release's help")
    require("--listen with 1 values" in _features(pages["up",]), "the flags could not be read from its help")
    for top in dict.fromkeys(command[:1] for command in pages):
        losses = [
            f"{' '.join(('vofs', *command))}: {loss}"
            for command, page in pages.items()
            if command[:1] == top
            for loss in _losses(page, _help(context.new, command))
        ]
        check(f"{' '.join(('vofs', *top))} has its subcommands and flags", not losses, "\n  ".join(losses))


def _help(binary: Path, command: tuple[str, ...]) -> str:
    return processes.run([binary, *command, "--help"])


def _help_pages(binary: Path, command: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], str]]:
    page = _help(binary, command)
    yield command, page
    for name in _subcommands(page):
        yield from _help_pages(binary, (*command, name))


def _subcommands(page: str) -> list[str]:
    section = page.partition("\nCommands:\n")[2].partition("\n\n")[0]
    return [name for name in re.findall(r"^  (\S+)", section, re.MULTILINE) if name != "help"]


def _features(page: str) -> set[str]:
    """What a script may rely on in one command."""
    page = page.partition("\nExamples:")[0]
    found = {f"the subcommand {name}" for name in _subcommands(page)}
    found |= {f"argument number {number + 1}" for number in range(len(_ARGUMENT.findall(page)))}
    for short, long, values in _OPTION.findall(page):
        found |= {f"{flag} with {values.count('<')} values" for flag in (short, long) if flag}
    found |= {f"the variable {name}" for name in re.findall(r"\[env: (\w+)", page)}
    values = [value for some in re.findall(r"\[possible values: ([^]]+)", page) for value in some.split(",")]
    # If the values have descriptions, they are listed one to a line.
    values += re.findall(r"^ +- ([\w-]+)(?::|$)", page, re.MULTILINE)
    return found | {f"the value {value.strip()}" for value in values}


def _required_values(page: str) -> int:
    return page.partition("Usage: ")[2].partition("\n")[0].count("<")


def _losses(old: str, new: str) -> list[str]:
    losses = [f"{feature} is gone" for feature in sorted(_features(old) - _features(new))]
    if _required_values(new) > _required_values(old):
        losses.append("it requires more arguments than before")
    return losses
