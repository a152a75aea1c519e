"""Finding files by their words, their lines and their meaning, through an index of the tree."""
