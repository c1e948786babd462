"""Files: YAML, macros and ranges, and the models that validate them."""
