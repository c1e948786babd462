"""Reusable record layouts."""
