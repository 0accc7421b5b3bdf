"""A request and a response on their way through the proxy."""
