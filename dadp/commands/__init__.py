"""One function for each command, named after it. Each returns the exit status."""
