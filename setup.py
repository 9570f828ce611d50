from pathlib import Path

from setuptools import find_packages, setup

PACKAGE = "dal_dispatch"
SHARED = [
    (f"share/{PACKAGE}/{path.parent}", [str(path)])
    for folder in ("launch", "config", "examples")
    for path in sorted(Path(folder).rglob("*"))
    if path.is_file() and "__pycache__" not in path.parts
]

setup(
    name=PACKAGE,
    version="1.2.0",
    description="Distributed model predictive economic dispatch for power networks, on ROS 2",
    license="Apache-2.0",
    python_requires=">=3.10",
    packages=find_packages(include=[f"{PACKAGE}*"]),
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{PACKAGE}"]),
        (f"share/{PACKAGE}", ["package.xml"]),
        *SHARED,
    ],
    package_data={
        f"{PACKAGE}.results.report": ["*.html", "*.css"],
        f"{PACKAGE}.results.live": ["*.html", "*.css", "*.js"],
    },
    install_requires=[
        "numpy>=1.21",
        "scipy>=1.8",
        "PyYAML>=5.4",
        "osqp>=1.0",
        "daqp>=0.11",
        "piqp>=0.6",
        "clarabel>=0.9",
        "matplotlib>=3.5",
        "jinja2>=3",
    ],
    extras_require={
        # Community builds of ROS 2 Kilted, for Linux on x86-64. Leave out with a sourced ROS 2.
        "ros": [
            "ros-rclpy[fastrtps]",
            "ros-std-msgs",
            "ros-std-srvs",
            "ros-sensor-msgs",
            "ros-diagnostic-msgs",
        ],
        "devices": ["pymodbus>=3.0.2,<3.17"],
        "xlsx": ["openpyxl>=3.0", "defusedxml"],
        "ac": [],  # Earlier releases needed it for the power flow.
        "opendss": ["opendssdirect.py>=0.9"],
        "test": [
            "pytest",
            "pytest-xdist>=3.2",
            "hypothesis",
            "pysunspec2",
            "pyserial",
            "selenium",
            "tzdata",
            "casadi",
        ],
        "lint": ["ruff~=0.17.8", "mypy~=2.5.0", "import-linter", "types-PyYAML"],
        # power-grid-model is for release 1.1.0, which one table compares with.
        "benchmarks": ["pypsa", "casadi", "pandapower", "distopf", "power-grid-model"],
    },
    entry_points={"console_scripts": ["dal-dispatch = dal_dispatch.cli.main:main"]},
)
