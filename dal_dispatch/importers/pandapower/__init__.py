"""Reads a network that pandapower saved as JSON, SimBench networks included."""
