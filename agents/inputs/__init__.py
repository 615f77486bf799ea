"""Reading a participant's own data: its entry, spreadsheets, and series from files."""
