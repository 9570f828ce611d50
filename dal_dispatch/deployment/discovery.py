"""Where a process looks for the others, and which ROS domain a run takes."""

import contextlib
import importlib.metadata
import os
import re
import socket
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from dal_dispatch.errors import InputError
from dal_dispatch.settings import RosSettings

WHERE = ("namespace", "domain_id", "discovery", "peers")  # the settings by which nodes are found
_CLAIM = "dal-dispatch"
_LONGEST_CLAIM = 88  # a socket's name has room for 107 bytes
_SAFE_DOMAINS = range(1, 102)  # higher ones reach into Linux's ephemeral ports

_PROFILES = """<?xml version="1.0" encoding="UTF-8"?>
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">{}</profiles>
"""
# ROS's own localhost mode still listens on every interface, finds only 32 processes, and leaves
# files in /dev/shm when a node is killed. This is UDP only, with no multicast.
_UNICAST = """
  <transport_descriptors><transport_descriptor>
    <transport_id>udp</transport_id><type>UDPv4</type>
    <maxInitialPeersRange>{reach}</maxInitialPeersRange>{interfaces}
  </transport_descriptor></transport_descriptors>
  <participant profile_name="dal_dispatch" is_default_profile="true"><rtps>{datagrams}
    <userTransports><transport_id>udp</transport_id></userTransports>
    <useBuiltinTransports>false</useBuiltinTransports>
    <builtin>{announcements}
      <metatrafficUnicastLocatorList><locator/>{spare_ports}</metatrafficUnicastLocatorList>
      <initialPeersList>{peers}</initialPeersList>
    </builtin>
  </rtps></participant>
"""
_MULTICAST = """
  <participant profile_name="dal_dispatch" is_default_profile="true"><rtps>{datagrams}
  </rtps></participant>
"""
# Fast DDS sends datagrams of up to 64 kB, which IP cuts into fragments. On a lossy link the
# incomplete ones fill the receiver's buffer, and Linux then drops all fragments for 30 s. This size
# fits an MTU of 1280, as some VPNs have. A transport's own maxMessageSize would do that too, but it
# would also drop the larger datagrams of nodes that are not ours.
_SMALL_DATAGRAMS = """
    <propertiesPolicy><properties><property>
      <name>fastdds.max_message_size</name><value>1250</value>
    </property></properties></propertiesPolicy>"""
_LOOPBACK_ONLY = "<interfaceWhiteList><address>127.0.0.1</address></interfaceWhiteList>"
# Discovery repairs its lost packets only about once a second, which no profile can change, and so
# takes many seconds on a lossy link. But it sends a copy to every port that a node listens on.
_SPARE_PORT = "<locator><udpv4><port>{}</port></udpv4></locator>"
_MANY_ANNOUNCEMENTS = """
      <discovery_config><initialAnnouncements>
        <count>20</count><period><sec>0</sec><nanosec>100000000</nanosec></period>
      </initialAnnouncements></discovery_config>"""
# By default, a lost packet holds up a reliable topic for three seconds or more.
_QUICK_REPAIR = """
  <data_writer profile_name="dal_dispatch" is_default_profile="true">
    <times><{period}><sec>0</sec><nanosec>25000000</nanosec></{period}></times>
  </data_writer>
"""
_PROFILE_VARIABLES = ("FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE")


def fast_dds_profile(settings: RosSettings, peers: Sequence[str]) -> str | None:
    """The XML that Fast DDS is given. With multicast, a profile of the user's own comes first.

    `peers` are the addresses of the peers in the settings, as far as they are known.
    """
    repair = _QUICK_REPAIR.format(
        period="heartbeat_period" if _is_kilted_or_later() else "heartbeatPeriod"
    )
    if settings.discovery == "subnet":
        multicast = _MULTICAST.format(datagrams=_SMALL_DATAGRAMS)
        return None if users_profile() else _PROFILES.format(multicast + repair)
    addresses = dict.fromkeys(["127.0.0.1", *peers])
    unicast = _UNICAST.format(
        reach=16 if settings.peers else 100,  # processes on one machine
        interfaces="" if settings.peers else _LOOPBACK_ONLY,
        datagrams=_SMALL_DATAGRAMS if settings.peers else "",
        announcements=_MANY_ANNOUNCEMENTS if settings.peers else "",
        spare_ports="".join(map(_SPARE_PORT.format, _free_ports(2 if settings.peers else 0))),
        peers="".join(
            f"<locator><udpv4><address>{a}</address></udpv4></locator>" for a in addresses
        ),
    )
    return _PROFILES.format(unicast + repair if settings.peers else unicast)


def _free_ports(count: int) -> list[int]:
    """Find UDP ports that are free now. If one is taken later, Fast DDS moves on to the next."""
    with contextlib.ExitStack() as stack:
        probes = [stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(count)]
        for probe in probes:
            probe.bind(("127.0.0.1", 0))
        return [probe.getsockname()[1] for probe in probes]


def users_profile() -> str:
    """The Fast DDS profile that the environment names, if any."""
    return next(filter(None, map(os.environ.get, _PROFILE_VARIABLES)), "")


def environment(
    settings: RosSettings, peers: Sequence[str], profile: Path | None
) -> dict[str, str]:
    """The variables that set discovery, for Humble and for later releases."""
    is_subnet = settings.discovery == "subnet"
    if is_subnet:
        discovery_range = "SUBNET"
    elif profile:
        discovery_range = "SYSTEM_DEFAULT"
    else:
        discovery_range = "LOCALHOST"
    variables = {
        "ROS_LOCALHOST_ONLY": "1" if settings.is_local and not profile else "",
        "ROS_AUTOMATIC_DISCOVERY_RANGE": discovery_range,
    }
    if settings.peers or not is_subnet:
        static = ";".join(peers) if is_subnet or not profile else ""
        variables |= {"ROS_STATIC_PEERS": static, "ROS_DISCOVERY_SERVER": ""}
    if not is_subnet:
        # Each of these would take the place of our profile: a DEFAULT_FASTDDS_PROFILES.xml in the
        # current folder, and two more ways to name a discovery server.
        variables |= {
            "SKIP_DEFAULT_XML_FILE": "1",
            "FASTDDS_ENVIRONMENT_FILE": "",
            "ROS2_EASY_MODE": "",
        }
    if profile:
        newer, older = _PROFILE_VARIABLES
        variables |= {newer: str(profile), older: "" if _is_kilted_or_later() else str(profile)}
    return variables


def _is_kilted_or_later() -> bool:
    """Whether ROS has Fast DDS 3, which renamed the profile's variable and some of its tags."""
    with contextlib.suppress(ImportError, ValueError):
        return int(importlib.metadata.version("rclpy").split(".")[0]) >= 9
    return False


def require_protection(settings: RosSettings, *, has_keys: bool) -> None:
    """Raise InputError if these settings would let a stranger on the network move a set point."""
    enforced = (os.environ.get("ROS_SECURITY_ENABLE"), os.environ.get("ROS_SECURITY_STRATEGY"))
    if settings.is_local or settings.insecure or enforced == ("true", "Enforce"):
        return
    if not has_keys:
        raise InputError(
            "off localhost, anyone on the network could move a set point. "
            "Start the nodes from the keyed bundles of `dal-dispatch split`, enforce SROS 2, "
            "or add --insecure."
        )
    if settings.clock == "sim":
        raise InputError(
            "clock is sim, but /clock cannot be signed, so anyone on the network could drive the "
            "steps. Use the wall clock, enforce SROS 2, or add --insecure."
        )


def domain_of_environment() -> int | None:
    text = os.environ.get("ROS_DOMAIN_ID", "").strip()
    if text and not (text.isascii() and text.isdigit() and int(text) <= 232):
        raise InputError(f"ROS_DOMAIN_ID is {text!r}, not a number from 0 to 232. Correct it.")
    return int(text) if text else None


def claim_domain(settings: RosSettings) -> tuple[int, socket.socket]:
    """Claim a domain in which no other run of this machine uses the namespace.

    The claim is an abstract socket: it lasts while that is open, and no crash can leave it behind.
    """
    for domain in _candidates(settings):
        if claim := _claim(domain, settings.namespace):
            return domain, claim
    raise InputError(
        f"another run on this machine uses namespace {settings.namespace} in that ROS domain. "
        "Choose another domain_id or namespace."
    )


def announce(settings: RosSettings) -> contextlib.AbstractContextManager[object]:
    """Let `send` and `watch` find a plant whose domain is given, while this is open."""
    domain = domain_of_environment() if settings.domain_id is None else settings.domain_id
    return _claim(domain or 0, settings.namespace) or contextlib.nullcontext()


def _claim(domain: int, namespace: str) -> socket.socket | None:
    name = namespace.strip("/")
    if len(name) > _LONGEST_CLAIM:
        name = f"{name[: _LONGEST_CLAIM - 11]}...{zlib.crc32(name.encode()):08x}"
    claim = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    try:
        claim.bind(f"\0{_CLAIM}/{domain}/{name}")
    except OSError:
        claim.close()
        return None
    return claim


class ClaimedRun(NamedTuple):
    domain_id: int
    namespace: str  # a very long one is shortened, and then has "..." in it


def claimed_runs() -> list[ClaimedRun]:
    """List the runs on this machine."""
    with contextlib.suppress(OSError):
        sockets = Path("/proc/net/unix").read_text(errors="replace")
        claims = re.findall(rf"@{_CLAIM}/(\d+)/(\S+)", sockets)
        return [ClaimedRun(int(domain), namespace) for domain, namespace in claims]
    return []


def _candidates(settings: RosSettings) -> Iterator[int]:
    if settings.domain_id is not None:
        yield settings.domain_id
        return
    if (inherited := domain_of_environment()) is not None:
        yield inherited
    if settings.is_local:
        yield from (domain for domain in _SAFE_DOMAINS if _is_unused(domain))
    elif inherited is None:
        yield 0  # Other machines could not guess a free domain.


def _is_unused(domain: int) -> bool:
    """Whether the discovery ports of a domain's first few processes are free."""
    for port in range(7410 + 250 * domain, 7430 + 250 * domain, 2):
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                return False
    return True
