-- The last complete backup, as an `ownership.Standing`, and the tenant's epoch at the time.
CREATE TABLE backup (tenant_id uuid PRIMARY KEY, epoch bigint NOT NULL, standing bytea NOT NULL);

-- The history of an epoch that `recover` ended is still the tenant's up to `kept`.
CREATE TABLE past_epoch (
    tenant_id uuid, epoch bigint, kept bigint NOT NULL, PRIMARY KEY (tenant_id, epoch)
);

CALL contain('backup', 'past_epoch');
