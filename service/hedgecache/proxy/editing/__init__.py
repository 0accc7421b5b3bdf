"""What a rule changes in a request or a response, and the answers that it gives itself."""
