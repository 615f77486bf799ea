"""An agent as a service: its folder, its socket and its status, around the bidder."""
