"""A member that is a local folder.

A `FolderPlace` stands for the path, and lasts as long as the path is in use. It owns the folder's
lock, its job queue, and what is remembered of denied access and failed flushes. A `FolderMember`
stands for one slot of one identity at that path, and is replaced when that disk arrives anew.

All I/O runs as jobs on threads. A shard is never changed in place: it is written under another
name, flushed and renamed, and then its folder is flushed.

| Module        | Job                                                            |
|---------------|----------------------------------------------------------------|
| `place`       | Reads and writes the marker, and keeps other processes out     |
| `member`      | Reads, stages, commits, mends and lists shard files            |
| `volume`      | Does what concerns the whole disk: its room, and its copies    |
| `floor_files` | Reads and writes floors                                        |
| `guard`       | Checks that the disk is still the same member                  |
| `unflushed`   | Remembers the changes whose flush failed                       |
| `access`      | Remembers the files whose owner or mode keeps this process out |
| `erasing`     | Empties the folder                                             |
"""
