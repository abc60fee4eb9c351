"""The checks, in groups that can be run separately.

To cover a new feature, once a release has it:

- for what it stores, add a story to `stored.py`;
- for what it sends between peers, add one to `mixed.py`;
- for a command that prints JSON, or a GET route with parameters, add a line to `json_fields.py`;
- for a route that lists what a home stores, add it to `upgrade.py`.

List each under the first release that has the feature, so that it is skipped for earlier ones. Commands,
flags and routes need no list: they are read from the release.
"""

from collections.abc import Callable

from ..vo import Context
from . import commands, formats, mixed, routes, upgrade

GROUPS: dict[str, Callable[[Context], None]] = {
    "commands": commands.run,
    "upgrade": upgrade.run,
    "mixed": mixed.run,
    "routes": routes.run,
    "formats": formats.run,
}
