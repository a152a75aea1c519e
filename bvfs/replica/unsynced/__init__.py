"""What stays on this device: telling it from the rest, and keeping its rows and its bytes."""
