"""Settling the changes of two devices, the same way on a server and on a replica."""
