"""Simulators: devices that speak their real protocol over a pty, a socket or a CAN bus."""
