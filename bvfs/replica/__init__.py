"""A vault whose catalog follows a server's: rounds of push and pull."""
