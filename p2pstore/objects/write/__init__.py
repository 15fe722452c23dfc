"""Writes a namespace, which only its keeper may do.

A put goes from `writer`, which checks it and builds its record, to `packer`, which seals it into a
segment with any others that are waiting. The packer has the cluster store and fold the pieces, and
indexes the segment before the put returns. Every segment goes through the packer, those of the
collector and the compactor too, so its queue shows every write that the catalog has yet to see.

- A write is acknowledged once it is durable here. Its reply names each neighbor that lacks a fold.
- Several segments may be under way, and finish in any order. Sequence numbers decide which holds.
- A check of the catalog holds only until the next await, so a write is queued straight after it.
- Any start may be behind, so a keeper looks at what its neighbors hold before it answers.

| Module | Job |
|---|---|
| `writer` | Answers requests to upload, put, compose and delete |
| `buckets` | Makes and deletes buckets, and stores their settings |
| `quotas` | Decides whether a write fits its bucket's quota |
| `packer` | Batches writes into segments, and seals, stores and indexes those |
| `draft` | Lays out one segment, and says what more would fit |
| `spreader` | Cuts a segment of a spread bucket across neighboring clusters |
| `catch_up` | Learns what earlier starts wrote, and accounts for their numbers |
| `hosts` | Tells other clusters of deaths, and asks them which folds they owe |
| `census` | Asks every cluster which of the namespace's pieces are lost or misplaced |
"""
