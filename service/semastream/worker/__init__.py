"""The running worker, and the catalogue of models that it follows."""
