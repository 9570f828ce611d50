"""Finds the files that ship with the package, however it was installed."""

from pathlib import Path

from dal_dispatch.errors import RunError

PACKAGE = Path(__file__).absolute().parents[1]


def shipped_path(relative: str) -> Path:
    """The place of a shipped file or folder, named as in a checkout: `config/cases/pge69`."""
    # Every installer puts share/ in a folder above the package: right beside it (pip --target),
    # or up to four levels higher (<prefix>/local/lib/python3.10/dist-packages).
    roots = [folder / "share" / PACKAGE.name for folder in PACKAGE.parents[:5]]
    # In a checkout, which editable and symlinked installs lead back to, config/ is next door.
    if (checkout := PACKAGE.resolve().parent).joinpath("package.xml").is_file():
        roots.insert(0, checkout)
    for root in roots:
        if (root / "config" / "cases").is_dir():
            return root / relative
    raise RunError(f"the files that ship with {PACKAGE} are missing. Install the package again.")


def shipped_cases() -> list[str]:
    """The names of the shipped cases."""
    return sorted(path.parent.name for path in shipped_path("config/cases").glob("*/case.yaml"))
