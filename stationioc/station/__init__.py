"""A running IOC: the table, its devices and its servers, put together."""
