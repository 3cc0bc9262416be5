"""Released names of what is in terminal.py and runner/."""
