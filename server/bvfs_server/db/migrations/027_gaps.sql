CREATE TABLE gap (
    tenant_id uuid, folder bytea, tag bigint, until bigint, since bigint NOT NULL, seq bigint NOT NULL,
    PRIMARY KEY (tenant_id, folder, tag, until)
);
CREATE INDEX gap_closed ON gap (tenant_id, until, since);
CREATE INDEX gap_added ON gap (tenant_id, seq);

CREATE TABLE torn (
    tenant_id uuid, activity bigint, tear bigint, seq bigint NOT NULL,
    PRIMARY KEY (tenant_id, activity, tear)
);
CREATE INDEX torn_added ON torn (tenant_id, seq);

CREATE TABLE numbering (
    tenant_id uuid, node bytea, parent bytea, name bytea, seq bigint NOT NULL, numbers bytea NOT NULL,
    PRIMARY KEY (tenant_id, node, parent, name)
);
CREATE INDEX numbering_added ON numbering (tenant_id, seq);

CREATE TABLE heir (
    tenant_id uuid, node bytea, until bigint, successor bytea, born bigint NOT NULL, seq bigint NOT NULL,
    PRIMARY KEY (tenant_id, node, until)
);
CREATE INDEX heir_successor ON heir (tenant_id, successor);
CREATE INDEX heir_added ON heir (tenant_id, seq);

CALL contain('gap', 'torn', 'numbering', 'heir');
