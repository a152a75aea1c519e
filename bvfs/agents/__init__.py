"""Front ends for programs, which need no FUSE: the MCP server and the fsspec file system."""
