"""The slow path: a statically scheduled program on engines of one multiplier each."""
