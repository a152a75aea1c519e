"""Tenants, users and devices: how they prove who they are, and what they were granted."""
