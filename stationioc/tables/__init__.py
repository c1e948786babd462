"""Recorded tables, read as people save them."""
