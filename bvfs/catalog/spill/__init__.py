"""Sets and mappings that are too large for memory, and so lie in temporary files."""
