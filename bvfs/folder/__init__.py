"""A vault's folder: what lies where, its settings, and making, moving and recovering it."""
