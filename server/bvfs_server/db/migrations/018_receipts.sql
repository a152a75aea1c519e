-- While a receipt is here, so is all that was committed before it. `viewer` is a guest's device.
CREATE TABLE receipt (
    tenant_id uuid, id bytea, viewer bytea NOT NULL, epoch bigint NOT NULL, seq bigint NOT NULL,
    PRIMARY KEY (tenant_id, id)
);
CREATE INDEX receipt_seq ON receipt (tenant_id, viewer, seq);

-- A pack in the store that has no row, and when `gc` first found it.
CREATE TABLE orphan (tenant_id uuid, pack bytea, since bigint NOT NULL, PRIMARY KEY (tenant_id, pack));

-- A row with `copy_of` stands for a copy of that device's folder, which has not called yet.
ALTER TABLE device ADD COLUMN key bytea NOT NULL DEFAULT '', ADD COLUMN copy_of bytea;

-- The seq at which the version had ceased to be its file's present one.
ALTER TABLE erased ADD COLUMN replaced bigint NOT NULL DEFAULT 0;

CREATE TABLE latecomer (tenant_id uuid, seq bigint, made bigint NOT NULL, PRIMARY KEY (tenant_id, seq));

CREATE TABLE clock_lag (
    tenant_id uuid, lag bigint NOT NULL, time bigint NOT NULL, boot text NOT NULL,
    uptime bigint NOT NULL
);

CALL contain('receipt', 'orphan', 'latecomer', 'clock_lag');
