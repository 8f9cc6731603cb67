"""What the Learner needs to take data frames and to give them."""
