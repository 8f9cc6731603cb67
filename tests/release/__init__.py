"""What each release stored and offered, and tests that today's code still reads and offers it."""
