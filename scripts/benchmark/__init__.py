"""The benchmark behind `scripts/bench`. It drives bvfs as a user does, by its commands."""
