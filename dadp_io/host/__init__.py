"""All that depends on the operating system. Each part is chosen by what is there, not by name.

files      reading users' files, writing ours whole, and holding a party's folder
disk       appending, syncing, and renaming a file that another process has open
locks      locks that end with their process
limits     how many files a process may open, and how many sockets it can poll
garbage    how often Python looks for cycles among its objects
shutdown   signals and the launcher's lifeline
children   starting and stopping the processes of a local run
stamps     telling cheaply whether a file has changed
toml_depth refusing TOML that nests too deeply, before it is parsed
imports    users' files that would hide our packages
system     optional modules, the user's id, the shell's quotes, and errors that differ
"""
