"""Plans that decode a piece from the shards that are left."""
