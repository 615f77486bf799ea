"""A distributed electricity and heat market."""
