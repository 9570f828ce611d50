"""The grid as frozen data: reading, validation, profiles and one subsystem's slice."""
