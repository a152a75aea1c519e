"""Giving one device at a time a file or a group, and holding pushes to that."""
