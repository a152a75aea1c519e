"""Background work. Each worker is safe to kill, and to run twice at once."""
