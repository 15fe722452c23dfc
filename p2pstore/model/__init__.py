"""The values that are stored or sent, and their encoding. Nothing here does I/O.

A value is a frozen struct, encoded as a msgpack map by field name. So field names and defaults are
part of the format, which protocol/README.md specifies. Bytes from a disk or a peer are checked
once, as they are decoded, and raise CorruptError if they do not fit their type. Code further in
relies on the types.

| Module     | Job                                                                    |
|------------|------------------------------------------------------------------------|
| `codec`    | `Value`, the constrained field types, and encoding and decoding        |
| `envelope` | The framing of a value in a file: magic, format version and checksum   |
| `manifest` | Pieces, folds and manifests, which say what a row's shards contain     |
| `lineage`  | Splits of clusters, and how older pieces and manifests read after them |
| `spans`    | Sets of segment or row numbers, as ranges                              |
"""
