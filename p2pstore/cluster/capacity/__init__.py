"""Works out how much more fits in a cluster, and how much of it the neighbors may have.

A row's parity is as long as its widest piece. So what a piece costs a site depends on its row:

| The piece | Data slots | Parity slots |
|---|---|---|
| The site's own | Its width, k times | What it adds to the row's width, r times |
| A neighbor's | Nothing | Likewise |

The space that a site *lends* is the parity which it would not have without its neighbors. Every
cluster fills its lowest free rows first, which is all that a forecast needs to know of the future.

Rules:

- Each site says how many more rows it can take for a neighbor, by the same sums that it uses to
  admit that neighbor's folds.
- A limit turns away only new data. What is lent already stays, however low the limit is set.
- Nothing here reads an entry for each row: `rows.tables.widths` keeps the totals.

| Module | Job |
|---|---|
| `outlook` | Puts this site's room and its neighbors' offers together, and warns |
| `lending` | Admits or refuses each fold, and makes this site's offer to a neighbor |
| `meter` | Measures the disks, and allows for what was written since |
| `forecast` | The arithmetic, as pure functions |
"""
