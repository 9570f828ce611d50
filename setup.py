from pathlib import Path

from setuptools import find_packages, setup

PACKAGE = "dal_dispatch"
SHARED = [
    (f"share/{PACKAGE}/{path.parent}", [str(path)])
    for folder in ("launch", "config")
    for path in sorted(Path(folder).rglob("*"))
    if path.is_file() and "__pycache__" not in path.parts
]

setup(
    name=PACKAGE,
    version="1.0.0",
    description="Distributed model predictive economic dispatch for power networks, on ROS 2",
    license="Apache-2.0",
    python_requires=">=3.10",
    packages=find_packages(include=[f"{PACKAGE}*"]),
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{PACKAGE}"]),
        (f"share/{PACKAGE}", ["package.xml"]),
        *SHARED,
    ],
    install_requires=["numpy>=1.21", "scipy>=1.8", "osqp", "PyYAML>=5.4"],
    entry_points={"console_scripts": ["dal-dispatch = dal_dispatch.cli.main:main"]},
)
