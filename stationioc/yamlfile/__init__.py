"""YAML files: their nodes and macros, the base of every model, and faults with their place. It knows no IOC."""
