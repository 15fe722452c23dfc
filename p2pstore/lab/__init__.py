"""Tools for trying and studying networks on one machine. A running peer needs none of them.

`topology` describes a network, and `planning` works out what it would cost and survive. `local`
runs one as real processes, and `simulation` as the real code on simulated machines. `demo` and
`experiments` build on those.
"""
