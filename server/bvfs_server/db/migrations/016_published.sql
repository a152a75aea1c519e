-- Rows of the outbox that NATS has acknowledged, and may not have synced. `time` is in seconds.
CREATE TABLE published (
    tenant_id uuid, id uuid DEFAULT gen_random_uuid(),
    replay bigint NOT NULL, first_seq bigint NOT NULL, last_seq bigint NOT NULL,
    time bigint NOT NULL, receipts text NOT NULL,
    PRIMARY KEY (tenant_id, id)
);

CALL contain('published');
