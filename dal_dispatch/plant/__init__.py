"""The plant: storage dynamics, device limits and the watchdog. No I/O, clock or thread."""
