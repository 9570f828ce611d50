"""Topic and node names. Any text can name a subsystem, but ROS allows only some."""

import re
import unicodedata
import zlib

_PLAIN = re.compile(r"(?=.{1,40}\Z)[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)*")
PLANT, OPERATOR = "plant", "operator"


def slug(name: str) -> str:
    """A name as one part of a topic: itself if it can be, else its letters with a checksum."""
    if _PLAIN.fullmatch(name) and name != PLANT:
        return name
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    stem = "_".join(re.findall(r"[A-Za-z0-9]+", letters[:30]))
    if not stem[:1].isalpha():
        stem = f"n{stem}"
    return f"{stem}_{zlib.crc32(name.encode(errors='replace')):08x}"


def folder(name: str, *, field: bool) -> str:
    """The name of a subsystem's bundle, which must not be the operator's."""
    return f"{name}_{zlib.crc32(name.encode()):08x}" if field and name == OPERATOR else slug(name)


def topic(subsystem: str, leaf: str) -> str:
    """One of a subsystem's topics, relative to the namespace."""
    return f"{slug(subsystem)}/{leaf}"


def link_topic(sender: str, receiver: str) -> str:
    return topic(sender, f"to/{slug(receiver)}")


def heartbeat_topic(sender: str, receiver: str) -> str:
    return f"{link_topic(sender, receiver)}/heartbeat"


def plant_topic(site: str | None, leaf: str) -> str:
    """A topic or service for operators: the plant's, or the same one of a site."""
    return f"{PLANT}/{leaf}" if site is None else topic(site, f"{PLANT}/{leaf}")


def owner_topic(site: str, leaf: str) -> str:
    """A topic between a site and its owner."""
    return topic(site, f"owner/{leaf}")
