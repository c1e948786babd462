"""Reading an archive."""
