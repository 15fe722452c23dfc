"""The mathematics of the erasure code, with no I/O.

`field` has small matrices over GF(2^8), and `kernel` multiplies whole buffers by them. `parameters`
describes one cluster's code, `layout` how clusters cooperate, and `decoding` how a piece is
recovered. `reference` is the paper's construction, written plainly to check them against.
"""
