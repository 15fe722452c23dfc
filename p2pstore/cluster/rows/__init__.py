"""The rows of one cluster: how one is loaded and changed, and what is known about them all.

A row is a shard file on each of some members. Every change to it makes a new *generation*, which is
staged on the members before it replaces the old one on any. After a crash, loading the row finishes
the change or discards it. The index remembers what each row showed when it was last loaded, and the
work that follows: shards to repair, folds to send, garbage to delete.

Rules:

- A row is loaded and changed only inside `Rows.open`, which locks it and updates the index.
- A change needs a quorum of members, and enough witnesses that any later quorum meets one.
- A member that does not answer is *hidden*. It may hold anything, so its silence frees no row.
- A fold that may have been lost is recorded as a doubt before anything is written that hides it.

| Module | Job |
|---|---|
| `store` | Locks, loads and commits one row across the members |
| `editor` | Works out the shards for an add, a drop, a fold or an unfold |
| `coding` | The arithmetic of blocks and parity, with no I/O |
| `shape`, `levels` | The quorums, and the parity that the higher levels take up |
| `index` | The SQLite index of rows and pieces |
| `tables` | Its lists of folds to send, and of rows that are damaged, set aside or untidy |
| `scanner` | Brings the index up to date when a member arrives |
| `knowledge` | Whether the lists of pieces are complete enough to vouch for |
| `fence` | The tickets that turn away a delayed fold or unfold |
| `burials` | Whether a piece's segment is known to be dead |
"""
