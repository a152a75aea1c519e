"""The steps of `bvfs backup`."""
