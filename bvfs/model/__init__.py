"""Ids, records, operations, errors and limits: plain data."""
