"""What a replica and its server say to each other, and how a catalog answers."""
