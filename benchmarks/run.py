"""Prints the tables of docs/benchmarks.md: all of them, or the ones named.

python benchmarks/run.py [TABLE ...]
"""

import argparse
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import chargers
import closed_loop
import field
import generated
import on_ros
import simulated
import speed
import tariffs
import unbalanced

TABLES = {
    "rounds": simulated.rounds,
    "dal": lambda: simulated.papers_method("dal"),
    "acdal": lambda: simulated.papers_method("acdal"),
    "paper": simulated.papers_stop,
    "faults": simulated.faults,
    "meshes": generated.meshes,
    "random": generated.random_networks,
    "ac": generated.ac,
    "studies": unbalanced.studies,
    "loads": unbalanced.size,
    "distopf": unbalanced.against_distopf,
    "chains": generated.chains,
    "extras": generated.extras,
    "export": tariffs.paid_export,
    "chargers": chargers.least_power,
    "cars": chargers.rounds_with_cars,
    "size": simulated.size,
    "horizon": simulated.horizon,
    "solvers": speed.solvers,
    "clarabel": speed.against_clarabel,
    "pypsa": speed.against_pypsa,
    "day-ahead": speed.day_ahead,
    "busiest": speed.busiest,
    "ros": on_ros.on_the_wire,
    "ros-size": on_ros.at_size,
    "memory": on_ros.memory,
    "streets": closed_loop.shipped_streets,
    "other-streets": closed_loop.other_streets,
    "wrong-model": closed_loop.wrong_solar33,
    "right-model": closed_loop.right_model,
    "replanning": field.replanning,
    "endurance": field.endurance,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*")
    chosen = parser.parse_args().tables or TABLES
    if unknown := [name for name in chosen if name not in TABLES]:
        parser.error(f"there is no table {unknown[0]}. Choose from {', '.join(TABLES)}")
    for name in chosen:
        print(f"\n## {name}")
        TABLES[name]()
