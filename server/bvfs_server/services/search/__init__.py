"""Indexing a tenant's files, and finding them."""
