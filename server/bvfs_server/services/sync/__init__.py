"""What replicas call: push, pull, and the transfer of packs."""
