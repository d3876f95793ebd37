"""Real servers, real clients and scripted upstreams, all on loopback."""
