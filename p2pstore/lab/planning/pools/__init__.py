"""Plans for sites whose disks are a pool, so that a code follows the data and not the disks.

| Module | Job |
|---|---|
| `suggest` | Picks the links and the placement, and says why nothing fits |
| `search` | Picks the codes of one group of linked sites |
| `space` | What a site's disks hold, for each code |
| `outlook` | What a network of pools costs, holds and survives |
| `commands` | The commands that set it up |
"""
