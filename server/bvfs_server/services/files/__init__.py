"""The Files service, which REST, gRPC and the web pages share."""
