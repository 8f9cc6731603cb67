"""Models whose record is a matrix of cross-products: SEMA, and the mixed logistic model built on it."""
