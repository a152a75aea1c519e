"""Looking after a tenant: backup, recovery, checks, pruning and gc."""
