"""What is stored, as one worker sees it."""
