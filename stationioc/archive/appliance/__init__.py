"""The Archiver Appliance's HTTP protocol and file format, over our store."""
