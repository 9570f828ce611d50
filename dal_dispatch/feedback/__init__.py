"""What measurements teach a subsystem about its model and its units."""
