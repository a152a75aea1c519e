"""The commands under "Agents and forks" in `bvfs --help`."""
