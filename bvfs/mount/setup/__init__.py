"""What comes before a mount: its options, its mount point, and starting its daemon."""
