CREATE TABLE activity (
    tenant_id uuid, seq bigint, id bigint NOT NULL, program text NOT NULL, name text, undoes bigint,
    PRIMARY KEY (tenant_id, seq)
);
CREATE INDEX activity_id ON activity (tenant_id, id, seq);
CREATE INDEX activity_undone ON activity (tenant_id, undoes) WHERE undoes IS NOT NULL;

CALL contain('activity');
