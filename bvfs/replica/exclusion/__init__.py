"""Locks and groups across devices: using leases, keeping them, and handing them back."""
