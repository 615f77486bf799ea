"""The privacy audit: what the logs show that each party could have learned."""
