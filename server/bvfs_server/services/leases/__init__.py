"""Giving a file or a group to one device at a time."""
