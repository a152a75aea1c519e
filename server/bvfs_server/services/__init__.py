"""What the server does, whoever asks: authorise, then one transaction. All of it blocks."""
