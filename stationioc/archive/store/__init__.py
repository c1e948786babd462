"""Where samples are kept: in a folder, or in ClickHouse."""
