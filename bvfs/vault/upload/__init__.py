"""Sending packs and the catalog's backup to the store."""
