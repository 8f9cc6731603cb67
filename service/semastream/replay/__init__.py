"""Running the models over a file, and showing what they have learned."""
