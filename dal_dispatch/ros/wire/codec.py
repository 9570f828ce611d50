"""Wire formats: binary between neighbours, and JSON wherever a person may look."""

import dataclasses
import functools
import json
import struct
from collections.abc import Mapping, Sequence
from types import UnionType
from typing import Any, Literal, NamedTuple, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from dal_dispatch.case.neighbours import Link
from dal_dispatch.documents.versions import RELEASE
from dal_dispatch.messages import HEADER, Confirmation, Packet, Rejected

T = TypeVar("T")

FORMAT = 1  # of the JSON messages, which every release can read
_MAGIC = b"DP"
# A packet's third byte names the release that made it, whatever else changes. Up to 1.1.0 it was 1.
# A release that only raises the last of its three numbers must keep the packets as they are.
_RELEASE = 32 * RELEASE[0] + RELEASE[1]
_CONFIRMED, _FINAL, _CERTIFIED, _POWER_FLOW = 1, 2, 4, 8
_MAX_TEXT = 2**24
_ABSURD = 1e15


class _Header(NamedTuple):
    """The fields of `HEADER`, in their order on the wire."""

    magic: bytes
    release: int
    flags: int
    fingerprint: int
    run: int
    incarnation: int
    your_incarnation: int
    step: int
    round: int
    version: int
    your_version: int
    cut_count: int
    serial: int
    residual: float
    checksum: int
    call: int


def pack(packet: Packet, serial: int, links: Sequence[Link]) -> bytes:
    """Encode a packet. `serial` counts the packets on its link, so that loss can be measured."""
    flags = (
        (_CONFIRMED if packet.confirmation else 0)
        | (_FINAL if packet.final else 0)
        | (_CERTIFIED if packet.certified else 0)
        | (_POWER_FLOW if packet.is_power_flow else 0)
    )
    residual, checksum = packet.confirmation or (0.0, 0)
    header = _Header(
        magic=_MAGIC,
        release=_RELEASE,
        flags=flags,
        fingerprint=packet.fingerprint,
        run=packet.run,
        incarnation=packet.incarnation,
        your_incarnation=packet.your_incarnation,
        step=packet.step,
        round=packet.round,
        version=packet.version,
        your_version=packet.your_version,
        cut_count=len(packet.cuts),
        serial=serial % 2**32,
        residual=residual,
        checksum=checksum,
        call=packet.call,
    )
    cuts = struct.pack(f"<{len(packet.cuts)}I", *map(links.index, packet.cuts))
    return HEADER.pack(*header) + cuts + packet.values.astype("<f8", copy=False).tobytes()


def unpack(data: bytes, sender: str, links: Sequence[Link]) -> tuple[Packet, int]:
    """Decode a packet and its serial, or raise Rejected. The controller checks the values."""
    if data[:2] == _MAGIC and len(data) > 2 and data[2] != _RELEASE:
        which = "older" if data[2] < _RELEASE else "newer"
        raise Rejected(f"mixed releases, and the sender's is {which}")
    try:
        header = _Header._make(HEADER.unpack_from(data))
        cuts = struct.unpack_from(f"<{header.cut_count}I", data, HEADER.size)
        values = np.frombuffer(data, "<f8", offset=HEADER.size + 4 * header.cut_count)
    except (struct.error, ValueError):
        raise Rejected("wrong size") from None
    if header.magic != _MAGIC:
        raise Rejected("wrong version")
    if cuts and max(cuts) >= len(links):
        raise Rejected("other case or algorithm")
    flags = header.flags
    packet = Packet(
        sender=sender,
        fingerprint=header.fingerprint,
        run=header.run,
        step=header.step,
        incarnation=header.incarnation,
        your_incarnation=header.your_incarnation,
        round=header.round,
        version=header.version,
        values=values,
        confirmation=Confirmation(header.residual, header.checksum) if flags & _CONFIRMED else None,
        cuts=frozenset(links[number] for number in cuts),
        final=bool(flags & _FINAL),
        certified=bool(flags & _CERTIFIED),
        your_version=header.your_version,
        call=header.call,
        is_power_flow=bool(flags & _POWER_FLOW),
    )
    return packet, header.serial


def to_json(message: Any) -> str:
    return json.dumps({"format": FORMAT, **vars(message)}, default=vars)


def from_json(text: str | bytes, kind: type[T]) -> T:
    """Decode a message and check every type in it, or raise Rejected. Unknown keys are ignored."""
    if len(text) > _MAX_TEXT:
        raise Rejected("wrong size")
    try:
        content = json.loads(text)
    except (ValueError, RecursionError):
        raise Rejected("not JSON") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise Rejected("wrong version")
    message: T = _record(content, kind)
    return message


def _record(content: Mapping[str, Any], kind: Any) -> Any:
    values = {}
    for name, (hint, required) in _fields(kind).items():
        if name in content:
            values[name] = _checked(content[name], hint, name)
        elif required:
            raise Rejected(f"{name} is missing")
    return kind(**values)


@functools.cache
def _fields(kind: Any) -> dict[str, tuple[Any, bool]]:
    """The type of each field of a dataclass, and whether the field must be given."""
    hints = get_type_hints(kind)
    missing = dataclasses.MISSING
    return {
        item.name: (hints[item.name], item.default is missing and item.default_factory is missing)
        for item in dataclasses.fields(kind)
    }


def _checked(value: Any, hint: Any, name: str) -> Any:
    if hint is float or hint is int:
        # Some encoders write every number with a point.
        if type(value) not in (int, float) or (hint is int and value % 1):
            raise Rejected(f"wrong type in {name}")
        least, beyond = (0, 2**63) if hint is int else (-_ABSURD, _ABSURD)
        if not least <= value < beyond:
            raise Rejected(f"NaN or absurd value in {name}")
        return hint(value)
    if hint is bool and isinstance(value, bool):
        return value
    if dataclasses.is_dataclass(hint) and isinstance(value, dict):
        return _record(value, hint)
    origin, inner = get_origin(hint), get_args(hint)
    if origin in (UnionType, Union):
        return None if value is None else _checked(value, inner[0], name)
    if origin is Mapping and isinstance(value, dict):
        return {key: _checked(item, inner[1], name) for key, item in value.items()}
    if origin is Sequence and isinstance(value, list):
        return [_checked(item, inner[0], name) for item in value]
    if isinstance(value, str) and (hint is str or (origin is Literal and value in inner)):
        return value
    raise Rejected(f"wrong type in {name}")
