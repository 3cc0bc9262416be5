"""Released names, which are now in runner/replies.py."""

from legacy import keep_released_names

keep_released_names(__name__)
