"""From monitors and journals to the store."""
