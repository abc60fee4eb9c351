"""What is measured. A row's docstring is its line in --help."""

from collections.abc import Callable, Iterator

from ..report import Table
from ..workspace import Workspace
from . import durable, long_link, memory, mounted, native_mount, owner, pools, relayed, scale, startup

Row = Callable[[Workspace], Iterator[Table]]

WITH_RIVALS: dict[str, Row] = {
    "get-large": owner.get_large,
    "put-large": owner.put_large,
    "get-small": owner.get_small,
    "list": owner.list_folder,
}
ROWS: dict[str, Row] = WITH_RIVALS | {
    "peer-get": relayed.get_large,
    "peer-list": relayed.list_folder,
    "durable": durable.small_writes,
    "paper": mounted.paper,
    "postmark": mounted.postmark,
    "mount": native_mount.near,
    "mount-far": native_mount.far,
    "mount-huge": native_mount.memory,
    "far-small": long_link.small,
    "far-large": long_link.large,
    "memory": memory.resident,
    "ten-files": scale.files,
    "ten-expose": scale.exposures,
    "ten-acl": scale.acl_entries,
    "startup": startup.restart,
    "no-scan": startup.no_scan,
    "pool-disk": pools.on_disk,
    "pool-links": pools.over_links,
    "pool-huge": pools.memory,
}
