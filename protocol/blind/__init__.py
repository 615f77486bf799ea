"""What both sides of a blind auction agree on: its messages, sums, masks and commitments."""
