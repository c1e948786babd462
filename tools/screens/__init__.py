"""Files for Phoebus: displays, trends, the alarm server's configuration, and settings."""
