"""Which leases this device has and needs, and asking for them. Pushes and pulls consult it."""
