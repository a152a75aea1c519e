-- What `bvfs config` has set for the whole tenant. NULL, or no row, stands for the default.
CREATE TABLE config (tenant_id uuid PRIMARY KEY, scratch text[], retention text);

CALL contain('config');
