"""Channel Access and PVAccess: two views of one record table."""
