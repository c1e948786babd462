"""The detector's tree of names, and groups of records that are read together."""
