"""The product as its users get it: from a wheel, or from the image."""
