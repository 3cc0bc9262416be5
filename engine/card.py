"""Released names, which are now in settings.py."""
