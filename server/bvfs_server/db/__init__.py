"""Postgres: the pool, migrations, row-level security and the one way to write a tree."""
