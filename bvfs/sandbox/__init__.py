"""Running a command in a fork, where it can change nothing else."""
