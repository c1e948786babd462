"""The archiver IOC and its store."""
