"""The catalog as a SQLite file: its schema, its connections and its checksums."""
