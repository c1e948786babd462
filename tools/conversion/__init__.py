"""Turning an EPICS database into YAML."""
