"""Reaching the PVs of other servers, by either protocol."""
