"""Released names of what is in wording/files.py."""
