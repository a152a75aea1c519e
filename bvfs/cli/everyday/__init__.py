"""The commands under "Everyday" in `bvfs --help`."""
