"""Work on a whole vault: checking it, and looking after its bytes."""
