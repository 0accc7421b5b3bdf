"""A caching reverse proxy. Its interface is the command and `hedgecache.hooks`, and no more."""
