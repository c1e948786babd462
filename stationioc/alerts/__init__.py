"""Conditions over PVs, and telling people of them."""
