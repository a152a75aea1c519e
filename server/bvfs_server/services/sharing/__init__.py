"""Who may reach which part of a tree: grants and links."""
