"""`--hooks`: the operator's Python, called for each request, fetch and response."""
