"""Learns from measurements where a subsystem's model is off, and which units do not obey."""
