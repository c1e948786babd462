"""EPICS database files: reading them as msi and base do, and writing them as YAML."""
