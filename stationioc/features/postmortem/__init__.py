"""Post-mortems: the pollers' last scans, written to a file."""
