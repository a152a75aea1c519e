"""Making shares, and deciding who may do what to which part of a tree."""
