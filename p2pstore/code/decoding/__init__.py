"""Plans how to decode a piece from the shards that are left. `planner` is the way in.

A plan is a tree of linear combinations. Carrying it out is left to `cluster.decoding`.
"""
