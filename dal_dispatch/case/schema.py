"""The top level of case format 1. Its entries are the records of the model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, make_dataclass
from pathlib import Path

from dal_dispatch.case.model import SECTIONS, Case, NetworkModel
from dal_dispatch.documents.yaml_tree import Node
from dal_dispatch.series.source import Source

FORMAT = 1
# The optional keys that a file and a Case hold in the same form.
PLAIN_KEYS = ("shed_cost", "network", "base_kv", "voltage_min_pu", "voltage_max_pu")


@dataclass(frozen=True, kw_only=True)
class _Heading:
    """The keys of a case file. Entries stay YAML nodes, so that one bad entry hides no other."""

    format: int = FORMAT
    name: str | None = None
    step_minutes: float
    horizon: int
    steps: int | None = None
    start: str | None = None
    time_zone: str | None = None
    shed_cost: float = Case.shed_cost
    network: NetworkModel = Case.network
    base_kv: float | None = None
    voltage_min_pu: float = Case.voltage_min_pu
    voltage_max_pu: float = Case.voltage_max_pu
    profiles: Path | Source | tuple[Path | Source, ...] = ()
    subsystems: Mapping[str, Node]
    buses: tuple[Node, ...]


CaseFile = make_dataclass(
    "CaseFile",
    [(key, tuple[Node, ...], field(default=())) for key in SECTIONS if key != "buses"],
    bases=(_Heading,),
    frozen=True,
    kw_only=True,
)
