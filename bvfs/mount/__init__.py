"""The pyfuse3 adapter and the daemon."""
