"""Plans that bring the past back, as a new change."""
