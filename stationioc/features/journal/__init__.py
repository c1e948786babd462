"""The journal: every archive event on the station's own disk, and the feed by which archivers fetch it."""
