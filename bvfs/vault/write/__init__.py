"""From a write to a version: open files, spools, sealing and packs."""
