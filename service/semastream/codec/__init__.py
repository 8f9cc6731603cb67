"""Events in, predictions out, and every stored format."""
