-- The patterns of `bvfs config unsynced`. NULL stands for the default.
ALTER TABLE config ADD COLUMN unsynced text[];
