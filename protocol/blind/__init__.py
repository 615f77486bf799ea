"""What both sides of a blind auction agree on: its messages, sums, masks and commitments.

messages              the requests, the answers and the awards
sums, excerpts        what each agent adds to a masked sum, and the part of it that a log keeps
masks                 the pairwise masks that hide each agent's terms
fixed_point           real numbers as whole numbers, which add up exactly
keystream             key derivation, streams and encryption
commitments, batch    Pedersen commitments, and checking many of them at once
barrier               bounded variables in the interior-point method
"""
