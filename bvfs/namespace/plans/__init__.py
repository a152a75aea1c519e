"""Plans: the lists of operations that copy, move, fork, merge, restore and prune."""
