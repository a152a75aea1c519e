"""The commands under "Setting up" in `bvfs --help`."""
