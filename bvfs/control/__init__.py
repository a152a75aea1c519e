"""How a command reaches a vault: through its socket, or directly."""
