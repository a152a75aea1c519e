-- The stretches of rows that the Forget at `seq` changed, until every replica has heard of them.
-- A row of no kind says that those up to its seq are no longer known.
CREATE TABLE rewritten (
    tenant_id uuid, seq bigint NOT NULL, kind text NOT NULL, id bytea NOT NULL,
    low bigint NOT NULL, high bigint NOT NULL
);
CREATE INDEX rewritten_seq ON rewritten (tenant_id, seq);

-- The usage up to the latest `seq`, which the journal can no longer give.
CREATE TABLE settled_usage (
    tenant_id uuid, day bigint, author text,
    changes bigint NOT NULL, versions bigint NOT NULL, bytes numeric NOT NULL, seq bigint NOT NULL,
    PRIMARY KEY (tenant_id, day, author)
);

CALL contain('rewritten', 'settled_usage');
