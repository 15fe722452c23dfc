"""Stores a cluster's shards on its disks, each of which is one failure domain.

A disk is a local folder, or a process that serves one. A member is what one disk has of one of the
cluster's n slots: all of it, or in a pool, some bands. For each row it holds a current shard, a
staged one while the row changes, and a floor. This package makes single operations on one member
durable, and works out what a row is from what the members show. Locking a row, counting quorums
and coding are left to `p2pstore.cluster`.

The rules:

- A member is known by its marker, and not by its path. The marker is read before every change and
  after every look at which files exist, so an unmounted disk is never written, or taken for an
  empty one.
- A change is durable when it returns. One whose flush failed is not shown until it is rewritten.
- No byte of a shard is returned before its checksum has been verified.
- A member that is missing, hung or failing raises MemberError, which the cluster treats as an
  erasure. A process that has run out of files, memory or threads raises ExhaustedError, which says
  nothing about the disk.
- A file of a later format is reported, and never overwritten.

| Module      | Job                                                                   |
|-------------|-----------------------------------------------------------------------|
| `pool`      | Finds the members among any number of disks, and moves them           |
| `pinned`    | Finds them where each has a disk of its own                           |
| `roster`    | What both of those answer: where each slot of a row is                |
| `row_state` | Decides what a row contains, also after a crash. Pure functions       |
| `files`     | A member that is a local folder                                       |
| `remote`    | A member that is another process                                      |
| `jobs`      | Runs blocking I/O with deadlines, so that a hung disk stalls no other |
| `interface` | The `Member` and `Place` protocols, and their errors                  |
| `floors`    | The record of the generation that a row has reached                   |
| `halves`    | Turns a member's files into those of its half of a split              |
| `marker`    | The file that says which member a folder is                           |
| `shard`     | The format of a shard file                                            |

protocol/storage.md specifies the files.
"""
