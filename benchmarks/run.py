"""Prints the tables of docs/benchmarks.md: all of them, or the ones named.

python benchmarks/run.py [rounds paper faults random size horizon solvers pypsa ros memory]
"""

import argparse
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import on_ros
import simulated

TABLES = {
    "rounds": simulated.rounds,
    "paper": simulated.papers_stop,
    "faults": simulated.faults,
    "random": simulated.random_networks,
    "size": simulated.size,
    "horizon": simulated.horizon,
    "solvers": simulated.solvers,
    "pypsa": simulated.against_pypsa,
    "ros": on_ros.on_the_wire,
    "memory": on_ros.memory,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*")
    chosen = parser.parse_args().tables or TABLES
    if unknown := [name for name in chosen if name not in TABLES]:
        parser.error(f"there is no table {unknown[0]}")
    for name in chosen:
        print(f"\n## {name}")
        TABLES[name]()
