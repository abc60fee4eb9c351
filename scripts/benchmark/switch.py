"""Hosts in network namespaces, each with a link of its own to one switch. tc's token bucket caps a link."""

import os

from harness.processes import run

from .peers import Host
from .workspace import Workspace


class Switch:
    def __init__(self, workspace: Workspace, hosts: int) -> None:
        self._name, *self._spaces = [f"vofs{os.getpid()}-{n}" for n in ("switch", *range(hosts))]
        for space in (self._name, *self._spaces):
            run(["ip", "netns", "add", space])
            workspace.cleanup.callback(run, ["ip", "netns", "delete", space])
        run(["ip", "-n", self._name, "link", "add", "switch", "up", "type", "bridge"])
        self.hosts = [
            Host(f"10.77.2.{n + 1}", ("ip", "netns", "exec", self._spaces[n])) for n in range(hosts)
        ]
        for number, (space, host) in enumerate(zip(self._spaces, self.hosts, strict=True)):
            plug = f"link add port{number} up master switch type veth peer name eth0 netns {space}\n"
            run(["ip", "-n", self._name, "-batch", "-"], plug)
            setup = f"address add {host.address}/24 dev eth0\nlink set eth0 up\nlink set lo up\n"
            run(["ip", "-n", space, "-batch", "-"], setup)

    def cap(self, host: int, megabits: int) -> None:
        """Limits a host's link in both directions."""
        bucket = f"root tbf rate {megabits}mbit burst 64k latency 50ms".split()
        for space, device in ((self._spaces[host], "eth0"), (self._name, f"port{host}")):
            run(["tc", "-n", space, "qdisc", "replace", "dev", device, *bucket])
