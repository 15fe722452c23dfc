"""The seam to the machine, and the small tools that every layer builds on.

The storage code never reaches the operating system itself. It is given a `Runtime` (disk, threads,
randomness and the wall clock) and a `Network`, and takes monotonic time from trio. `seam` defines
these, `host` has the real runtime, and the simulator supplies its own, so the same code runs in
both and a seed replays exactly. Nothing here knows of peers, rows or objects.

| Module | Job |
|---|---|
| `files`, `cell` | Small files that are replaced whole and durably, and indexes |
| `spilling` | An index that moves into memory while its disk is full |
| `folder_lock` | Keeps a second process out of a folder |
| `shortage` | Tells what the process lacks from what is wrong with a disk or a peer |
| `tasks` | Nurseries, locks, gates and budgets |
| `workers` | Named background jobs, which are retried and say how they are doing |
| `sweep`, `pacing` | One pass over many items, and how fast background work may go |
| `signals` | Notifications from a part that does not know who listens |
| `buffers` | Joins and cuts large buffers with few copies |
"""
