"""What a user says about a model: its formula, its design matrices, its options and the values that it takes."""
