-- The size of `bvfs config budget`, the head at which it was last applied, and why it was not met.
ALTER TABLE config ADD COLUMN budget text, ADD COLUMN budget_seq bigint NOT NULL DEFAULT 0,
    ADD COLUMN over_budget text;
