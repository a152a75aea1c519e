"""`bvfs mcp`: one folder of a vault, as tools for an agent."""
