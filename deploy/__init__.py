"""Scenarios, their split into party folders, and running them on one machine."""
