"""The Files service, which REST, gRPC, links and the web pages share."""
