ALTER TABLE fork ADD COLUMN updated bigint, ADD COLUMN updated_all bigint;
