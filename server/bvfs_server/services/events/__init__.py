"""What follows each change: the outbox, its consumers and webhooks."""
