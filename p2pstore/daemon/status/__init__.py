"""Works out what `status` and `sync` report.

"All is well" is a promise, so a peer that is silent or a check that runs out of time is reported,
and is never taken for a good sign.

| Module | Says |
|---|---|
| `reporter` | The whole of `status`: the peers, protection, problems and losses |
| `machine` | What is wrong with the home's disk or the process |
| `operations` | Which restores, leaves, splits and evictions are under way |
| `backlog` | What work is left, and when `sync` may return |
"""
