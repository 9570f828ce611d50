"""Distributed model predictive economic dispatch for power networks."""
