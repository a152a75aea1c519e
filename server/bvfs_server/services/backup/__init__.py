"""Keeping in the store all that Postgres holds of a tenant."""
