"""What an agent owns, as parts of one convex programme over an auction's periods.

A device is one file. Its `keys.Spec` declares and checks its keys, and its `programme.Device`
adds quantities and rows and reads its schedule back. `agents.participant.DEVICES` names them.
"""
