"""Pages that are put together from a template and its fragments."""
