"""The EPICS database: links between records, the record types that they join, and the files of a C IOC."""
