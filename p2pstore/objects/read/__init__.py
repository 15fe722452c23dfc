"""Reads a namespace on any peer: rebuilds its catalog from labels, and serves objects from it.

The keeper and a peer that stands in for a dead keeper run the same code. Labels are collected
first, and their notes say which segments exist and which are dead. Tables are decoded only when a
request needs them, and data only when it is read.

An answer never passes off a part for the whole. If something that could not be read may bear on a
request, a read fails with an IncompleteError and a listing is marked incomplete. If only writes
that were never acknowledged as safe may be missing, the answer carries a warning.

| Module | Job |
|---|---|
| `reader` | Answers requests to open, read, list and explain |
| `losses` | Lists what cannot be decoded, and what could stand in for it |
| `indexer` | Fills the catalog from labels and tables, and knows what it could not see |
| `reprieves` | Keeps the notes of a copy or a later history of this home from burying its data |
| `segment_reader` | Fetches and decrypts a segment's table, or a range of its data |
"""
