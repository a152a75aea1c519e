"""A vault whose truth is on a server. Only replicas import this."""
