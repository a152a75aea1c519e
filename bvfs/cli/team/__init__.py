"""The commands under "Working as a team" in `bvfs --help`."""
