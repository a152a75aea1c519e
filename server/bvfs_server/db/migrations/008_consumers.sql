-- The usage meter: what each author did on each day since 1970, in UTC, up to `metered.seq`.
CREATE TABLE usage (
    tenant_id uuid, day bigint, author text,
    changes bigint NOT NULL, versions bigint NOT NULL, bytes numeric NOT NULL,
    PRIMARY KEY (tenant_id, day, author)
);
CREATE TABLE metered (tenant_id uuid PRIMARY KEY, epoch bigint NOT NULL, seq bigint NOT NULL);

CREATE TABLE webhook (
    tenant_id uuid, id uuid, url text NOT NULL, secret text NOT NULL,
    settled int8multirange DEFAULT '{}',  -- The seqs that were delivered, or came before it.
    PRIMARY KEY (tenant_id, id)
);

-- Without NATS, these stand for a consumer's place in the stream, its retries and dead letters.
CREATE TABLE consumer (tenant_id uuid, name text, seq bigint NOT NULL, PRIMARY KEY (tenant_id, name));
CREATE TABLE failed_event (
    tenant_id uuid, consumer text, seq bigint,
    attempts bigint NOT NULL, due bigint NOT NULL, error text NOT NULL,
    PRIMARY KEY (tenant_id, consumer, seq)
);

CALL contain('usage', 'metered', 'webhook', 'consumer', 'failed_event');
