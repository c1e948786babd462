"""Alerts: conditions on PVs, and notifications of them."""
