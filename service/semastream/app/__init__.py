"""What the commands do: run a worker, replay a file, back up and restore."""
