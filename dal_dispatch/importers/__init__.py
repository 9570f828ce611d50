"""Networks from other tools, turned into cases."""
