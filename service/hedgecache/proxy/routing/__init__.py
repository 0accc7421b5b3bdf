"""Which rule serves a request, what is edited in it, and what its key is."""
