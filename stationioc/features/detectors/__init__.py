"""Detectors: their description, the integration of their readings, and the documents that exchange their data."""
