"""The real machine behind the seam: its files, volumes and threads.

The storage layers never import this package, or the simulator could not replace it.

| Module | Job |
|---|---|
| `system` | The real `Disk` and `Runtime`, lock files, and the process's limits |
| `threads` | Runs blocking work on as few threads as keep it moving |
| `volumes` | Says how much room a file system has, and which others share it |
| `owners` | Keeps one user's run from leaving files that a folder's owner could not use |
"""
