"""Collecting garbage: finding what nothing needs, and rewriting the packs that hold it."""
