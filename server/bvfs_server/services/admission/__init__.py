"""What every change to a tree must pass: its caller's rights, and proof of its bytes."""
