"""The read-only .bvfs tree."""
