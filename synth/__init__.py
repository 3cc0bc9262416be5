"""Seeded pictures, and references that are true of them."""

from pathlib import Path

DRAWING_CODE = sorted(Path(__file__).parent.glob("*.py"))  # part of the cache's key, so that an edit redraws the data
