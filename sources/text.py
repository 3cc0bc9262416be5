"""Released names of what is in wording/files.py."""

from wording.files import MARKS, MAX_FILE, read_text

__all__ = ["MARKS", "MAX_FILE", "read_text"]
