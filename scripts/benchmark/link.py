"""Two network namespaces, joined by a link of 1 Gbit/s with a long round trip.

Not every kernel has netem, so native/delay_line.rs carries the packets, between two TUN devices. Unlike a
TCP proxy it does not hide TCP's windows and slow start. The kernel's settings stay at their defaults.
"""

import fcntl
import json
import os
import struct
import subprocess

from harness.checks import wait_until
from harness.processes import Daemon, run

from . import install
from .peers import Host
from .workspace import Workspace

ROUND_TRIP_MS = 50
MEGABITS = 1000

_TUNSETIFF, _TUNSETOFFLOAD = 0x400454CA, 0x400454D0
_TUN_NO_INFO_VIRTIO_HEADER = 0x0001 | 0x1000 | 0x4000
# Packets of up to 64 KiB then pass whole, as through a network card, which makes the link cheap to run.
_CHECKSUM_AND_SEGMENTATION = 0x01 | 0x02


class Link:
    def __init__(self, workspace: Workspace, round_trip_ms: int = ROUND_TRIP_MS) -> None:
        self.near, near_device = _host(workspace, 1)
        self.far, far_device = _host(workspace, 2)
        line = [str(install.native("delay_line")), str(round_trip_ms // 2), str(MEGABITS)]
        for source, sink in ((near_device, far_device), (far_device, near_device)):
            workspace.cleanup.callback(
                Daemon(line, workspace.work / "link.log", stdin=source, stdout=sink).stop
            )
        workspace.start("iperf3", [*self.far.prefix, "iperf3", "--server", "--bind", self.far.address])

    def plain_tcp(self, size: int, streams: int, download: bool) -> float:
        """The Mbit/s at which that many bytes arrive."""
        wait_until("iperf3 is idle", self._is_iperf_idle, seconds=60)
        client = f"iperf3 --json --client {self.far.address} --bytes {size} --parallel {streams}".split()
        result = json.loads(run([*self.near.prefix, *client, *(["--reverse"] if download else [])]))
        return float(result["end"]["sum_received"]["bits_per_second"]) / 1e6

    def round_trip_ms(self) -> float:
        """The time in which the far end refuses a connection to a closed port."""
        probe = ["curl", "-q", "-s", "--noproxy", "*", "-w", "%{time_total}", f"http://{self.far.address}:1"]
        return float(subprocess.run([*self.near.prefix, *probe], capture_output=True).stdout) * 1000

    def _is_iperf_idle(self) -> bool:
        states = [
            line.split()[0] for line in run([*self.far.prefix, "ss", "-Htan", "sport", "5201"]).splitlines()
        ]
        return "LISTEN" in states and not {"ESTAB", "CLOSE-WAIT"} & set(states)


def _host(workspace: Workspace, number: int) -> tuple[Host, int]:
    name, address = f"vofs{os.getpid()}-{number}", f"10.77.1.{number}"
    run(["ip", "netns", "add", name])
    workspace.cleanup.callback(run, ["ip", "netns", "delete", name])
    device = os.open("/dev/net/tun", os.O_RDWR)
    workspace.cleanup.callback(os.close, device)
    fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _TUN_NO_INFO_VIRTIO_HEADER))
    fcntl.ioctl(device, _TUNSETOFFLOAD, _CHECKSUM_AND_SEGMENTATION)
    run(["ip", "link", "set", name, "netns", name])
    setup = f"address add {address}/24 dev {name}\nlink set {name} up txqueuelen 10000\nlink set lo up\n"
    run(["ip", "-n", name, "-batch", "-"], setup)
    # `ip netns exec` would hide the mounts that a command makes.
    return Host(address, ("nsenter", f"--net=/run/netns/{name}")), device
