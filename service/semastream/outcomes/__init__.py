"""The rules by which requests meet their outcomes, for the service and for `replay` alike."""
