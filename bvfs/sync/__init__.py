"""Keeping a replica and its server in step: push, pull and rebase."""
