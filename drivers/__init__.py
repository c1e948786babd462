"""One package for each device family."""
