"""gRPC: parse, call one service, answer."""
