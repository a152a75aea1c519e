"""The fsspec file system, `bvfs://`."""
