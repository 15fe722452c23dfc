"""The storage side of a split, in which one cluster becomes two.

A split rewrites no data shard and nothing at a neighbor. Only the parity changes, since each half
needs its own. That is written beside the present parity while the cluster goes on working, and is
not read unless the split is decided. `membership.split` makes that decision.

| Module | Job |
|---|---|
| `halving` | Computes both halves' manifests and parity for one row, with no I/O |
| `splitter` | Writes those to the members, and tracks which rows have changed since |
"""
