"""A station's own record of its archive events, and the feed by which archivers fetch it."""
