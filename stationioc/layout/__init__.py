"""An IOC's devices and records, from a file to a checked plan. It knows no feature."""
