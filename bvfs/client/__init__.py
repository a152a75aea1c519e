"""Calling a server over HTTP. It blocks, and knows nothing of trio."""
