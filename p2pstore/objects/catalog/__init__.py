"""Holds what a peer knows of one namespace: its segments, keys and buckets, and what is in use.

The catalog is a SQLite database, and only an index. It may be deleted or lose its last commits, and
`read.indexer` then fills it again from the segments. So an answer from here covers only what has
been indexed, and the indexer says whether that is everything.

Queries are synchronous and block the event loop. A transaction or a cursor never spans an await,
since all tasks share one connection. Unless it says otherwise, a query reads a few index entries,
those of one key or segment, or one for each item that it returns.

| Module | Job |
|---|---|
| `catalog` | Records and their extents: what each key holds, and which segments are needed |
| `segment_index` | Which segments exist, where their pieces are, and which are dead |
| `bucket_index` | Which buckets exist, and their placement and quota |
| `usage` | Running totals of each bucket's objects and uploads |
| `flags` | What the keeper has learned about other starts of its home |
| `occupancy` | Chooses the segments to compact, as a pure function |
| `numbering` | Gives out segment numbers and accounts for them, in memory |
| `leases` | Pins the segments of uploads and downloads, in memory |
"""
