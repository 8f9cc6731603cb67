"""The distributions that a response can have, one to a file."""
