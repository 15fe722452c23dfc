"""Defines the bytes of a segment and of its note. Nothing here does I/O or keeps state.

A segment is a header, an encrypted table of records, and encrypted frames of data. Its *note*
travels in the label of its pieces, so every neighbor has a copy, and it can be read when the
segment cannot. These are stored formats: protocol/segments.md specifies them, and protocol/vectors
pins them.

| Module | Job |
|---|---|
| `records` | The values: puts, deletes, buckets, the table, the note and the outline |
| `segment` | The header, the arithmetic of frames, and encryption |
| `outlines` | Summarizes a table for the note, and tests keys against such a summary |
"""
