"""Comparing and merging texts by line."""
