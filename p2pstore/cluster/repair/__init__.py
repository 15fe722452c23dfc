"""Finds the shards that are missing or bad, and rebuilds them.

The row index lists what each row lacks, and that list is the repair queue. A scan, a failed write
or a scrub adds to it by loading a row. A row is repaired from the cheapest source that will do: the
cluster's other shards, then the neighbors' help, and last a fresh encoding of its parity.

Rules:

- The rows with the fewest good shards go first, and repair slows down while clients are busy.
- A piece is taken for lost only if nothing that could help is out of sight.
- Nothing of a lost piece is removed until it is given up, since an old disk may yet decode it.

| Module | Job |
|---|---|
| `repairer` | Repairs or refolds one row, and supplies cross parities for neighbors' refolds |
| `healer` | Works through the queue, and sets lost rows aside |
| `scrubber` | Reads every shard, to find the bad ones |
| `spoiled` | Announces this cluster's lost rows, and tracks those of clusters nearby |
"""
