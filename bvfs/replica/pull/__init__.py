"""From the server to this device: pages of rows, and the rebase onto them."""
