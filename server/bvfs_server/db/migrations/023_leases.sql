-- A lease that a device holds, or waits for. The order of `asked` is that of the queue.
CREATE TABLE lease (
    tenant_id uuid, device bytea, token bytea, path bytea NOT NULL,
    is_exclusive boolean NOT NULL, is_group boolean NOT NULL,
    asked timestamptz NOT NULL DEFAULT clock_timestamp(), lapses timestamptz NOT NULL,
    is_granted boolean NOT NULL DEFAULT false, is_wanted boolean NOT NULL DEFAULT false,
    is_busy boolean NOT NULL DEFAULT false,
    PRIMARY KEY (tenant_id, device, token)
);
-- A path may be too long for an index.
CREATE INDEX lease_path ON lease (tenant_id, sha256(path));
CREATE INDEX lease_contended ON lease (tenant_id) WHERE is_wanted OR NOT is_granted;

CALL contain('lease');
