"""From this device to the server: the missing chunks, and then the changes."""
