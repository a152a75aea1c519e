-- Release 0.1.0 noted a save only when the share was next used, so its rows, in a backup too,
-- are not settled. `aside` is how the node was put aside already when it was shared.
ALTER TABLE share ADD settled boolean NOT NULL DEFAULT FALSE, ADD aside text;
CREATE INDEX share_unsettled ON share (tenant_id) WHERE NOT settled;
