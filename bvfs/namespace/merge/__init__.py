"""Three-way merging of a fork ("theirs") into its origin ("ours"), from the fork's base."""
