"""Where a derivation says that a tile belongs."""

import re

from wording.prose import prose, sentences

_TILE = r"(?: tile | image | piece ) \ (?P<tile> [1-4] )"
_PLACE = r"""(?P<place> (?: top | bottom ) \ (?: left | right | row ) ) (?: \ (?: corner | quadrant | position ) )?+
    (?! \ (?: of (?! \ the\ (?:picture|puzzle|grid) ) | edge | part ) \b )"""  # not the corner of one tile
_BELONGS = r"""(?: is\ placed | is | belongs | goes | fits | forms | takes | fills | occupies | sits
    | (?: must | should ) \ (?: go | be (?:\ placed)? ) )"""
_IN_THE = r"(?: (?: in | at | on | to ) \ )? (?: the\ )?"

# A claim opens its clause, because "the sun in Tile 1 is top left" tells where the sun is.
_CLAUSE = r"(?: ^ | [-,:] \ | \b (?: and | so | while | thus | therefore | place | put ) \ )"
_CLAIMS = (
    # "Tile 3 goes top left."
    rf"{_CLAUSE} {_TILE} (?: \ {_BELONGS} | : | \ -> )? \ {_IN_THE} {_PLACE}",
    # "Tile 3 shows sky, so it belongs top left."
    rf"""^ (?: -\ )? {_TILE} (?: (?! tile | image | piece ) . ){{1,160}}
    \ (?: it \ {_BELONGS} | and\ belongs | (?: placing | making ) \ it ) \ {_IN_THE} {_PLACE}""",
    # "Top left: Tile 3."
    rf"(?: ^ (?: -\ )? | ,\ ) {_IN_THE} {_PLACE} (?: : | \ is (?:\ occupied\ by)? ) \ {_TILE} (?! 's )",
)

# A sentence with one of these words denies, supposes, or describes the shuffled picture.
_NO_CLAIM = re.compile(r"n't|\b(?:not|cannot|if|would|could|might|may|or|suppose|try|currently|shuffled)\b")


def jigsaw_contradicts(reasoning: str, answer: str) -> bool:
    """A tile is said to be in one corner or row, and is boxed in another.

    >>> claims = ("Top-left: Tile 1", "Tile 2 goes in the upper row.", "Tile 1 has a sun in its top left corner.")
    >>> [jigsaw_contradicts(claim, "[[3, 1], [2, 4]]") for claim in claims]
    [True, True, False]
    """
    tiles = re.findall(r"\d", answer)
    boxed = dict(zip(("top left", "top right", "bottom left", "bottom right"), tiles))
    boxed |= {"top row": tiles[:2], "bottom row": tiles[2:]}

    # Each place gets one spelling, and a sentence about "it" joins the one before.
    text = re.sub(r"\b(?:upper|top)[- ]", "top ", prose(reasoning))
    text = re.sub(r"\b(?:lower|bottom)[- ]", "bottom ", text)
    text = text.replace(". it ", ", it ")

    return any(
        claim["tile"] not in boxed[claim["place"]]
        for sentence in sentences(text)
        if not _NO_CLAIM.search(sentence)
        for pattern in _CLAIMS
        for claim in re.finditer(pattern, sentence, re.VERBOSE)
    )
