"""An IOC inside a program of its user's own."""
