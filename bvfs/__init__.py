"""A folder that forgets nothing and stores nothing twice. Every module here is private."""
