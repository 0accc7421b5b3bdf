"""Large files, stored and fetched in parts."""
