"""The whole server on one machine, with the engines as child processes."""
