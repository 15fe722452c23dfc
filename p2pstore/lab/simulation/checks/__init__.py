"""The simulator's checks: a model of every key, the invariants on disk, and what is decodable."""
