"""The rules of the tree and of its past. They know nothing of FUSE or trio."""
