-- The role that every query runs under, and what keeps it inside one tenant.

DO $$ BEGIN
    IF NOT EXISTS (SELECT FROM pg_roles WHERE rolname = 'bvfs_app') THEN
        CREATE ROLE bvfs_app NOLOGIN NOSUPERUSER NOBYPASSRLS;
    END IF;
    IF NOT pg_has_role('bvfs_app', 'USAGE') THEN
        GRANT bvfs_app TO current_user;
    END IF;
END $$;
GRANT SELECT ON migration TO bvfs_app;

-- Once a transaction has set it, the setting reads as '' outside any.
CREATE FUNCTION current_tenant() RETURNS uuid LANGUAGE sql STABLE
    RETURN nullif(current_setting('bvfs.tenant', true), '')::uuid;

-- Call it for every table that has a tenant_id. Unique keys bypass policies, so tenant_id must
-- also be part of each key.
CREATE PROCEDURE contain(VARIADIC tables regclass[]) LANGUAGE plpgsql AS $$
DECLARE t regclass;
BEGIN
    FOREACH t IN ARRAY tables LOOP
        -- The subquery and n_distinct make the planner assume that a tenant has every row.
        -- Otherwise it expects none of a new tenant, and takes any index for as good as another.
        EXECUTE format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY,
            ALTER tenant_id SET DEFAULT current_tenant(), ALTER tenant_id SET (n_distinct = 1)', t);
        EXECUTE format('CREATE POLICY tenant ON %s USING (tenant_id = (SELECT current_tenant()))', t);
        EXECUTE format('GRANT SELECT, INSERT, UPDATE, DELETE ON %s TO bvfs_app', t);
    END LOOP;
END $$;
