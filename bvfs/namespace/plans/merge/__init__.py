"""The plan that merges a fork into its origin."""
