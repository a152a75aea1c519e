"""The commands under "Search and labels" in `bvfs --help`."""
