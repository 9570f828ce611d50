"""Emulated batteries and generators behind a real Modbus TCP server."""
