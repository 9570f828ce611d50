"""Reads OpenDSS circuits, on OpenDSSDirect.py."""
