"""The addresses of the peers and of this machine, which may come late at boot, or change."""

import contextlib
import socket
import sys
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

_LOOK_EVERY_S = 2.0
_IPV6_LOOPBACK = "00000000000000000000000001000000"  # ::1, as /proc writes it


class _Route(NamedTuple):
    peer: str
    their_address: str
    own_address: str  # empty while the peer cannot be reached


class Addresses:
    """The peers' addresses as they were at the start, when DDS reads them once and for all."""

    def __init__(self, peers: Sequence[str]) -> None:
        self._peers = peers
        self._at_start = self._now = self._look()
        # Whether a peer can now be reached at, or from, an address that DDS does not know.
        self.are_outdated = False

    @property
    def known(self) -> list[str]:
        return sorted({route.their_address for route in self._at_start})

    @property
    def unresolved(self) -> list[str]:
        found = {route.peer for route in self._now}
        return [peer for peer in self._peers if peer not in found]

    def follow(self) -> None:
        """Keep looking, from a thread, since a name server may take long to answer."""

        def keep_looking() -> None:
            while True:
                time.sleep(_LOOK_EVERY_S)
                self._now = self._look()
                self.are_outdated = any(route.own_address for route in self._now - self._at_start)

        if self._peers:
            threading.Thread(target=keep_looking, daemon=True).start()

    def _look(self) -> set[_Route]:
        return {
            _Route(peer, address, _own_address_towards(address))
            for peer in self._peers
            for address in _resolve(peer)
        }


def wait_for_peers(peers: Sequence[str]) -> None:
    """Wait until every peer has an address, for a process that cannot start again later."""
    said = False
    while missing := Addresses(peers).unresolved:
        if not said:
            print(f"waiting for an IPv4 address of {', '.join(missing)}", file=sys.stderr)
        said = True
        time.sleep(_LOOK_EVERY_S)


def _resolve(peer: str) -> list[str]:
    try:
        return [str(address[0]) for *_, address in socket.getaddrinfo(peer, None, socket.AF_INET)]
    except (OSError, UnicodeError):
        return []


def _own_address_towards(address: str) -> str:
    """This machine's address on the route to another, or "" if there is no route."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe, contextlib.suppress(OSError):
        probe.connect((address, 7400))  # For UDP, this sends nothing.
        return str(probe.getsockname()[0])
    return ""


def listens_beyond_loopback() -> bool:
    """Whether this process has a UDP socket that other machines can reach."""
    own = set()
    for link in Path("/proc/self/fd").glob("*"):
        with contextlib.suppress(OSError):
            own.add(link.readlink().name)
    for table in Path("/proc/self/net").glob("udp*"):
        for row in map(str.split, table.read_text().splitlines()[1:]):
            local_address, inode = row[1], row[9]
            address = local_address.partition(":")[0]
            # An IPv4 address is in hexadecimal, with its first byte last.
            is_loopback = address == _IPV6_LOOPBACK or (len(address) == 8 and address[6:] == "7F")
            if f"socket:[{inode}]" in own and not is_loopback:
                return True
    return False
