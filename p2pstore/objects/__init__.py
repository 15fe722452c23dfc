"""Turns a cluster, which stores opaque pieces, into buckets and keys.

One owner's buckets and objects are a *namespace*. It is stored as a log of numbered, encrypted
*segments*, each with object data and a table of put and delete records. Only the namespace's
*keeper* (its owner, or that one's heir) writes segments, but any peer can read them, even when the
keeper is gone. protocol/segments.md specifies the format and the rules. The main ones are:

- The segments are the truth. A catalog is only an index, and can be rebuilt from their labels.
- Of a key's records, the one with the highest sequence number holds. A copy keeps its number.
- Every segment number is accounted for, as a segment or as dead, so a missing one is noticed.
- A segment is declared dead in a later one's note before any of it is dropped.
- What cannot be seen is not garbage, and "no such object" needs proof.

Imports run from the top of this table to the bottom.

| Module | Job |
|---|---|
| `store` | The entry point: opens namespaces, and follows changes of keeper |
| `kept` | Wires up a namespace that this peer keeps, with its writer and its workers |
| `namespace` | Wires up the parts that any reader of a namespace needs |
| `reclaim` | Frees space and moves segments: collection, compaction, evacuation |
| `write` | Packs puts and deletes into segments, and catches the keeper up after a start |
| `read` | Rebuilds a catalog from labels, and reads objects through it |
| `catalog` | The SQLite index, and the in-memory state of numbers and leases |
| `format` | The stored values and their encryption, with no I/O |
"""
