"""Many tenants and many mounts on one Postgres and one store."""
