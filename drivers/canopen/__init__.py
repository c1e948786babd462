"""`canopen`."""
