"""Reads a piece of any cluster, even when its shards or its whole site are gone.

A read of this cluster's own piece goes straight to the data shards, if they are good. Any other
read *surveys* the row, by collecting manifests from ever more clusters until `code.decoding` can
make a plan. The plan is a tree of linear combinations, each worked out by the peer that has the
shards, so that only the blocks that are needed travel.

Rules:

- No lock is held between the survey and the read. A plan names the version of the shards that it
  was made for, and is made again if they have changed.
- Every shard is checked against its checksums, and a whole piece against its digest.
- A failure says whether anything was out of sight, since only then may trying again help.

| Module | Job |
|---|---|
| `reader` | Cuts a read into windows, and reads or decodes each, with retries |
| `survey` | Collects one row's reports until there is a plan, or says why there is none |
| `combiner` | Works out one step of a plan, for this peer or another |
| `reports` | Answers surveys of this cluster, and lists its pieces |
"""
