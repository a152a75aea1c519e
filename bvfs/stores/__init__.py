"""Where packs are kept: the Store protocol, its adapters and its wrappers."""
