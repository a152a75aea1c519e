"""Running upkeep and indexing beside a vault's other work."""
