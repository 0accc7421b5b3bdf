"""Removing entries: for an operator, for an application, and after an unsafe request."""
