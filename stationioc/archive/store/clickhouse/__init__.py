"""A store on a ClickHouse server or cluster, which several archivers share."""
