"""From bytes to chunks, manifests and packs, and back."""
