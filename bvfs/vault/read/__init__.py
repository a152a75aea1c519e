"""From a version to its bytes, without holding up the loop."""
