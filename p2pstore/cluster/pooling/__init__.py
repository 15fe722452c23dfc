"""Keeps a pool's bands on the right disks, as disks come, fill up, fail and go.

All of it happens inside the site. Neighbors take part only where a row cannot be decoded without
them, as in any repair.

Rules:

- Nothing lowers the number of disks that the site survives alone, unless an operator forces it.
- The work follows from the layout and the disks, so a crash loses at most one batch of copying.
- Nothing is moved while a disk with seats is missing, since that disk may have the newest shards.

| Module | Job |
|---|---|
| `tender` | Answers the commands and questions about a pool |
| `balancer` | Moves bands by free space, and off disks that are leaving or failing |
| `reseater` | Has the bands of a dead disk rebuilt on the others |
| `unseated` | Takes what is of use from files outside their seats, and deletes them |
| `pruner` | Deletes the shards of the code that a change has left unused |
| `scales` | Weighs the disks, and says what fits |
"""
