"""An agent as a service: its folder, its socket and its status, around the bidder.

process       the loop that runs one agent or many
connection    keeps one bidder in touch with the ETC
contact       `contact.json`, which says whose card has worked
agent_folder  opens and closes an agent's files
status        `status.json`
plan_writer   keeps `plan.json` up to date
"""
