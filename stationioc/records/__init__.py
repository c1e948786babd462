"""The record table, and what processing a record means."""
