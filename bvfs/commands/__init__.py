"""What the command line, MCP and fsspec share: the steps of each command, on a session."""
