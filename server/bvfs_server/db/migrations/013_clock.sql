CREATE TABLE setback (tenant_id uuid, seq bigint, PRIMARY KEY (tenant_id, seq));

CREATE TABLE reading (
    tenant_id uuid, number bigint, seq bigint NOT NULL, time bigint NOT NULL, boot text NOT NULL,
    uptime bigint NOT NULL, synced bigint NOT NULL, PRIMARY KEY (tenant_id, number)
);

CALL contain('setback', 'reading');
