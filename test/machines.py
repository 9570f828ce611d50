"""Network namespaces as machines: on a bridge of their own, with no way out."""

import contextlib
import os
import re
import shutil
import subprocess
from typing import NamedTuple

from support import needs


class Machine(NamedTuple):
    space: str
    address: str

    @property
    def prefix(self):
        """Put before a command to run it on this machine."""
        return ("ip", "netns", "exec", self.space)

    def run(self, *command):
        done = subprocess.run([*self.prefix, *command], check=True, capture_output=True, text=True)
        return done.stdout

    def dropped(self):
        return int(re.search(r"packets (\d+)", self.run("nft", "list", "ruleset"))[1])

    def fragments_sent(self):
        lines = self.run("cat", "/proc/net/snmp").splitlines()
        names, counts = (line.split() for line in lines if line.startswith("Ip:"))
        return int(counts[names.index("FragCreates")])

    def block(self, other):
        self.run("nft", f"add rule ip lossy cut ip saddr {other.address} drop")

    def unblock(self):
        self.run("nft", "flush chain ip lossy cut")


class Network(contextlib.AbstractContextManager):
    def __init__(self):
        self._spaces = []

    def __call__(self, count, loss_percent=30):
        """Machines that each lose a share of the IP packets of UDP that come from the others.

        They lose them as a wire does: before the fragments of a datagram are put together.
        """
        needs(
            os.geteuid() == 0 and shutil.which("ip") and shutil.which("nft"),
            "root, iproute2 and nftables",
        )
        hub, *spaces = self._spaces = [f"dal{os.getpid()}-{number}" for number in range(count + 1)]
        hosts = [Machine(space, f"10.77.0.{number}") for number, space in enumerate(spaces, 1)]
        lines = [f"ip netns add {space}" for space in self._spaces]
        lines += [f"ip -n {hub} link add hub up type bridge"]
        for number, (space, address) in enumerate(hosts):
            lines += [
                f"ip -n {hub} link add p{number} up master hub type veth peer wire netns {space}",
                f"ip -n {space} address add {address}/24 dev wire",
                f"ip -n {space} link set wire up",
                f"ip -n {space} link set lo up",
                f"ip netns exec {space} nft 'add table ip lossy; "
                "add chain ip lossy input { type filter hook prerouting priority -450; }; "
                "add chain ip lossy cut { type filter hook input priority 1; }; "
                "add rule ip lossy input iif wire ip protocol udp "
                f"numgen random mod 100 < {loss_percent} counter drop'",
            ]
        subprocess.run(["bash", "-e", "-c", "\n".join(lines)], check=True)
        return hosts

    def __exit__(self, *_):
        for space in self._spaces:
            subprocess.run(["ip", "netns", "delete", space], check=False)
