"""Several processes on one host, kept running, and the registry of those and of others."""
