"""What both sides of the paper's auction agree on: its messages, and the prices that they imply."""
