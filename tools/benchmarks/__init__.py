"""The measurements behind stationioc bench."""
