-- Call it for every table that has a tenant_id. It names no role, since a database's role may
-- change: privileges.sql grants each such table. 001 explains the rest.
CREATE OR REPLACE PROCEDURE contain(VARIADIC tables regclass[]) LANGUAGE plpgsql AS $$
DECLARE t regclass;
BEGIN
    FOREACH t IN ARRAY tables LOOP
        EXECUTE format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY,
            ALTER tenant_id SET DEFAULT current_tenant(), ALTER tenant_id SET (n_distinct = 1)', t);
        EXECUTE format('CREATE POLICY tenant ON %s USING (tenant_id = (SELECT current_tenant()))', t);
    END LOOP;
END $$;

CREATE TABLE setback (tenant_id uuid, seq bigint, PRIMARY KEY (tenant_id, seq));

CREATE TABLE reading (
    tenant_id uuid, number bigint, seq bigint NOT NULL, time bigint NOT NULL, boot text NOT NULL,
    uptime bigint NOT NULL, synced bigint NOT NULL, PRIMARY KEY (tenant_id, number)
);

CALL contain('setback', 'reading');
