"""A bridge from the resource protocol, JSON over AMQP, to the PVs of any IOC."""
