"""What an operator does to a deployment: check, send, back up, restore, reset and redrive."""
