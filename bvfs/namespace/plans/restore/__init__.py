"""The plans that restore a version, a tree, or what was deleted."""
