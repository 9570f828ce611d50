"""Recognises network formats that `import` does not read, and says how to convert them."""

import contextlib
import re
import zipfile
from pathlib import Path

_THEN_SAVE = "and import what pandapower.to_json(net, 'net.json') writes."
_OPENDSS = (
    "this holds an OpenDSS circuit. Name its master file, which has the line New Circuit and must"
    " end in .dss."
)
_CIM = (
    "this is a CIM model, which import does not read. If it follows CGMES, convert all its files"
    f" with net = pandapower.converter.cim.from_cim.from_cim([FILE, ...]), {_THEN_SAVE}"
)
_PSSE = (
    "this is a PSS/E case, which import does not read. Save it as a .raw file if it is not one,"
    " convert that in MATPOWER with psse2mpc('FILE.raw', 'net.m'), and import net.m."
)
_PYPSA = (
    "this looks like a PyPSA network, which import does not read. PyPSA exports to neither MATPOWER"
    " nor pandapower, so write a case from its tables of buses, lines, loads and generators:"
    " see docs/case-format.md."
)
_BY_SUFFIX = {".rdf": _CIM, ".cim": _CIM}
_BY_SUFFIX |= dict.fromkeys((".raw", ".rawx", ".sav"), _PSSE)
_BY_SUFFIX |= dict.fromkeys((".nc", ".h5", ".hdf5"), _PYPSA)
_BY_CONTENT = {
    rb"iec\.ch/TC57|iec\.ch/CIM|cim\.ucaiug\.io": _CIM,
    rb"(?im)^\s*new\s+(object=)?\"?circuit\.": _OPENDSS,
    rb"(?i)/\s*PSS\S{0,3}E\b|END OF BUS DATA|\"caseid\"": _PSSE,
}
_HEAD_BYTES = 65_536


def foreign_format(path: Path) -> str | None:
    """What a file, a zip archive or a folder is and how to convert it, if that is known."""
    if known := _BY_SUFFIX.get(path.suffix.lower()):
        return known
    names, head = [], b""
    with contextlib.suppress(OSError, zipfile.BadZipFile, ValueError):
        if path.is_dir():
            names = [entry.name.lower() for entry in path.iterdir()]
        elif path.suffix.lower() == ".zip":
            with zipfile.ZipFile(path) as archive:
                names = [Path(name).name.lower() for name in archive.namelist()]
        elif path.is_file():
            with path.open("rb") as file:
                head = file.read(_HEAD_BYTES)
    if "buses.csv" in names and "steps.csv" not in names:  # which a run folder has
        return _PYPSA
    for name in names:
        if name.endswith(".dss"):
            return _OPENDSS
        if re.search(r"(\b|_)eq(\b|_).*(xml|zip)$", name):  # CGMES's equipment profile
            return _CIM
    return next((known for sign, known in _BY_CONTENT.items() if re.search(sign, head)), None)
