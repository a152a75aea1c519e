"""The catalog's copy in the store: checkpoints, segments, and who may write them."""
