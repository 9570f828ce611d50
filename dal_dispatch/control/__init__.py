"""The controller: rounds, messages, stopping and fallback. No I/O, clock or thread."""
