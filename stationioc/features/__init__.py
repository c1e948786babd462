"""What an IOC does beyond its records. Each folder is one feature, and `stationioc.kinds` lists them."""
