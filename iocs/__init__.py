"""Runnable IOC files."""
