"""Drivers, and the threads that run them."""
