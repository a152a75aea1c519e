"""Which stores hold a tenant's packs, and moving packs between them."""
