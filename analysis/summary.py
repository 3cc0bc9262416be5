"""Released names of what is in terminal.py and runner/."""

from legacy import keep_released_names

keep_released_names(__name__)
