"""The commands under "Space and repair" in `bvfs --help`."""
