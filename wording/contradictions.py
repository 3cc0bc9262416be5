"""Does the reasoning contradict the answer? Each check looks for common slips, and says no when in doubt."""

import re

from wording.spelling import UNITS

_QUADRANTS = ("top left", "top right", "bottom left", "bottom right")


def clock_contradicts(reasoning: str, answer: str) -> bool:
    """A hand is said to lie between two numerals, and the answer puts it elsewhere."""
    hands = zip(("hour", "minute", "second"), answer.split(":"), (1, 5, 5))
    numerals = {hand: int(part) / per_numeral for hand, part, per_numeral in hands}
    claim = r"(hour|minute|second) hand(?:(?!hand)[^.\n]){0,60}?between (?:the )?(\d\d?) and (?:the )?(\d\d?)\b"
    for hand, a, b in re.findall(claim, reasoning.lower()):
        low = int(b) if (int(a) - int(b)) % 12 == 1 else int(a)
        if hand in numerals and max(int(a), int(b)) <= 12 and (numerals[hand] - low) % 12 > 1:
            return True
    return False


def jigsaw_contradicts(reasoning: str, answer: str) -> bool:
    """A tile is placed in one quadrant and boxed in another."""
    tiles = re.findall(r"\d", answer)
    text = re.sub(r"(top|bottom)-", r"\1 ", reasoning.lower().replace("upper", "top").replace("lower", "bottom"))
    gap, place = r"(?:(?!tile|not|n't)[^.;\n]){0,80}?", f"({'|'.join(_QUADRANTS)})"
    tile_first = rf"tile (\d){gap}\b(?:goes|belongs|fits|sits|be|is)(?: placed)?(?: in| at| on| to)?(?: the)? {place}"
    place_first = rf"{place}(?: quadrant| corner| tile)?\W*(?::|is|must be)\W*tile (\d)"
    claims = re.findall(tile_first, text) + [claim[::-1] for claim in re.findall(place_first, text)]
    return any(tiles[_QUADRANTS.index(quadrant)] != tile for tile, quadrant in claims)


def counting_contradicts(reasoning: str, answer: str) -> bool:
    """A numbered list of objects is longer or shorter than the total. Lists of steps or subtotals do not count."""
    items = re.findall(r"^ {0,8}\d+[.)] (.*)", reasoning.lower(), re.MULTILINE)
    steps = re.compile(rf"\d|\b(?:count|identify|look|scan|examine|total|{'|'.join(UNITS[2:])})\b")
    return bool(items) and not any(map(steps.search, items)) and len(items) != int(answer)
