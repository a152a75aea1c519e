-- A store that holds some of a tenant's packs. In these tables, '' stands for BVFS_STORE_URL.
CREATE TABLE site (
    tenant_id uuid, url text, region text NOT NULL, storage_class text NOT NULL,
    PRIMARY KEY (tenant_id, url)
);

CREATE TABLE placement (
    tenant_id uuid, tier text, url text NOT NULL, second_url text, PRIMARY KEY (tenant_id, tier)
);

-- Readers try a pack's sites by rank. A pack with no row that stays is in BVFS_STORE_URL.
CREATE TABLE pack_site (
    tenant_id uuid, pack bytea, url text, rank bigint NOT NULL,
    leaving bigint,  -- Since when this copy does not count: it was replaced, or is not yet proven.
    PRIMARY KEY (tenant_id, pack, url)
);

CREATE TABLE pack_read (
    tenant_id uuid, pack bytea, time bigint NOT NULL, PRIMARY KEY (tenant_id, pack)
);

CREATE TABLE lifecycle (
    tenant_id uuid, rule text, age bigint NOT NULL, PRIMARY KEY (tenant_id, rule)
);

-- When each scheduled worker last finished with the tenant.
CREATE TABLE job (tenant_id uuid, name text, done bigint NOT NULL, PRIMARY KEY (tenant_id, name));

CALL contain('site', 'placement', 'pack_site', 'pack_read', 'lifecycle', 'job');
