"""Looking after a tenant: recovery, checks, pruning and gc."""
