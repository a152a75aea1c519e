"""The handlers for the live tree, by subject. `mount/adapter.py` joins them."""
