"""The Channel Access server."""
