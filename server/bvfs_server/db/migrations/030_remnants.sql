-- The ranges that are left of a chunk, or none if it is whole.
ALTER TABLE chunk ADD COLUMN kept bytea NOT NULL DEFAULT '';
