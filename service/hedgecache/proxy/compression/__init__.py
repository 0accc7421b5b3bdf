"""One stored copy of a text, and a coding for each client."""
