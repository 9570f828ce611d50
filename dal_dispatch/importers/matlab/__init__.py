"""Reads the arithmetic in a MATLAB case file, without running any of it as code."""
