"""The faults that an operator injects during a run: lossy links, and links or units down."""

from collections.abc import Sequence
from typing import Any

from dal_dispatch.case.neighbours import Graph, Link, link_between
from dal_dispatch.documents.text import listing, printable, quote, suggest
from dal_dispatch.messages import Change, Rejected
from dal_dispatch.settings import CHANGEABLE, link_problems


class Changes:
    """Keeps the links' qualities, and the links and units that are down, as changes set them."""

    def __init__(self, graph: Graph, units: Sequence[str]) -> None:
        self._graph = graph
        self.units = units
        self._quality: dict[Link, dict[str, float]] = {link: {} for link in graph.links}
        self.links_down: list[Link] = []
        self.units_down: list[str] = []

    def add(self, change: Change) -> list[str]:
        """Apply a change, and return in words what is different now.

        Raises Rejected, and applies nothing, if any part of it is wrong.
        """
        values = {name: v for name in CHANGEABLE if (v := getattr(change, name)) is not None}
        if problems := link_problems(values):
            raise Rejected(" ".join(problems))
        keys = ", ".join(CHANGEABLE)
        if not values and change.link:
            raise Rejected(f"it changes nothing. Give one of {keys}.")
        if not values and change.links_down is None and change.units_down is None:
            raise Rejected(f"it changes nothing. Give one of {keys}, links_down, units_down.")
        links = [self._link(change.link)] if change.link else self._graph.links
        links_down, units_down = self.links_down, self.units_down
        if change.links_down is not None:
            links_down = sorted({self._link(ends) for ends in change.links_down})
        if change.units_down is not None:
            units_down = sorted({self._unit(name) for name in change.units_down})

        where = f"link {_named(links[0])}" if change.link else "every link"
        differences = [
            f"{name} is {value:g} on {where}"
            for name, value in values.items()
            if any(self._quality[link].get(name) != value for link in links)
        ]
        were_down = [_named(link) for link in self.links_down]
        differences += _switched("link", were_down, [_named(link) for link in links_down])
        differences += _switched("unit", self.units_down, units_down)
        for link in links:
            self._quality[link] = self._quality[link] | values
        self.links_down, self.units_down = links_down, units_down
        return differences

    def of_subsystem(self, name: str) -> dict[str, Any]:
        """Return the fields of a subsystem's measurement that describe its links."""
        links = {other: link_between(name, other) for other in self._graph.neighbours[name]}
        return {
            "link_quality": {
                other: self._quality[link] for other, link in links.items() if self._quality[link]
            },
            "links_down": [other for other, link in links.items() if link in self.links_down],
        }

    def snapshot(self) -> dict[str, Any]:
        quality = [[*link, values] for link, values in self._quality.items() if values]
        return {"quality": quality, "links_down": self.links_down, "units_down": self.units_down}

    def restore(self, saved: dict[str, Any]) -> None:
        """Take up what was saved of the links and units that are still there."""
        for one, other, values in saved["quality"]:
            if (one, other) in self._quality:
                self._quality[one, other] = values
        self.links_down = [
            link for link in map(tuple, saved["links_down"]) if link in self._quality
        ]
        self.units_down = [unit for unit in saved["units_down"] if unit in self.units]

    def _link(self, ends: Sequence[str]) -> Link:
        if len(ends) != 2 or (link := link_between(*ends)) not in self._quality:
            known = listing([_named(link) for link in self._graph.links]) or "none"
            raise Rejected(
                f"[{listing(ends)}] are not two neighbouring subsystems. The links are: {known}."
            )
        return link

    def _unit(self, name: str) -> str:
        if name not in self.units:
            raise Rejected(f"there is no unit {quote(name)}. {suggest(name, self.units)}")
        return name


def _named(link: Link) -> str:
    return " to ".join(map(printable, link))


def _switched(kind: str, before: Sequence[str], after: Sequence[str]) -> list[str]:
    """Say which links or units have gone down or come up, given those down before and after."""
    down = [f"{kind} {name} is down" for name in after if name not in before]
    return down + [f"{kind} {name} is up again" for name in before if name not in after]
