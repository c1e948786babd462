"""The PVAccess server."""
