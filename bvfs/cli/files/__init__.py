"""The commands under "Files, mounted or not" in `bvfs --help`."""
