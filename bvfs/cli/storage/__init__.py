"""The commands under "Backup and storage" in `bvfs --help`."""
