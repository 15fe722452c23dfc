"""What a daemon understands beyond the first release. Its record lists them for the others.

A name that is missing means only "do not rely on it": a record may be older than its daemon, and
one that a released peer has rewritten has no names at all. A name that is there may be stale too,
after its peer has gone back, so callers must still expect an UnsupportedError.
"""

BERTHS = "berths"
"""Answers GetBerth and ClaimBerths."""

TAKES_BACK = "takes-back"
"""It moves its spread pieces out of a neighbor that is being unlinked, so that one may wait."""

LEAN = "lean"
"""It accepts codes in which r = δ, in terms and in divisions."""

OWN: tuple[str, ...] = (BERTHS, TAKES_BACK, LEAN)
