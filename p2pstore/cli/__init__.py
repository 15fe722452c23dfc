"""The `p2pstore` command. Each command parses its arguments, calls a lower layer, and prints.

`main` puts the command together from `commands`, for real peers, and `lab`, for trying things out.
"""
