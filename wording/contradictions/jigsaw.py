"""What a derivation says of the tiles: their quadrants, rows, sides and neighbours."""

import re
from collections.abc import Iterator

from wording.prose import any_of, prose, sentences
from wording.spelling import in_digits

_CELLS = {  # the cells that a place covers, in reading order
    "top left": {0}, "top right": {1}, "bottom left": {2}, "bottom right": {3},
    "top": {0, 1}, "bottom": {2, 3}, "left": {0, 2}, "right": {1, 3},
}  # fmt: skip
_ORDINALS = ("first", "second", "third", "fourth")

# One spelling for each tile and place.
_SPELLINGS = (
    (r"\b(?:upper|top)[- ](left|right)(?:-hand)?", r"top \1"),
    (r"\b(?:lower|bottom)[- ](left|right)(?:-hand)?", r"bottom \1"),
    (r"\bupper\b|\bfirst(?= row)", "top"),
    (r"\blower\b|\bsecond(?= row)", "bottom"),
    (r"\btl ?[=:] ?(?:tile )?", "top left: tile "),
    (r"\btr ?[=:] ?(?:tile )?", "top right: tile "),
    (r"\bbl ?[=:] ?(?:tile )?", "bottom left: tile "),
    (r"\bbr ?[=:] ?(?:tile )?", "bottom right: tile "),
    (r"\brow 1(?=:)", "top row"),
    (r"\brow 2(?=:)", "bottom row"),
    (r"\b(?:image|piece|tile) ?([1-4])\b", r"tile \1"),
    (r"\b(?:images|pieces|tiles) ([1-4]) (?:and|&) ([1-4])\b", r"tile \1 and tile \2"),
    (r"\b(?:beneath|underneath|under)\b", "below"),
    (r"\b(?:on top of|atop)\b", "above"),
    (r"\bthey (?:make|form|are) the(?= top| bottom)", "they belong in the"),
    (r"\b(?:would|should|must|has to|needs to) (be|go|sit|lie)\b(?= (?:in |at )?the| above| below)", r"must be"),
    (r"\b(tile \d), (?:with|which|showing|containing) (?:(?!tile)[^.\n]){0,80}?, (?=is |sits |lies )", r"\1 "),
    (r"\b(top|bottom) row(?::| is| =) \[([1-4]), ?([1-4])\]", r"\1 row: tile \2, tile \3"),
    (r"\b(tile \d) and (tile \d),? \(?from left to right", r"\1, \2,"),
    (r"\bin (tile \d) ((?:is|lies) (?:to the (?:left|right) of|above|below)) [a-z' ]{1,30} in (?=tile)", r". \1 \2 "),
    (r"\bpart of the (?=top|bottom)", "in the "),
    (r"\b(top|bottom) tiles\b", r"\1 row"),
    (r"\bfrom left to right[,:] (?=tile)", ""),
    # A table's rows, and a matrix in LaTeX.
    (r"(?m)^\| (top|bottom)(?: row)? \| (?:tile )?([1-4])\b[^|]*\| (?:tile )?([1-4])\b.*", r"\1 row: tile \2, tile \3"),
    (r"(?m)^\| (?:tile )?([1-4]) \|(?:[^|\n]*\|)* ((?:top|bottom) (?:left|right)) \|$", r"tile \1: \2"),
    (r"([1-4]) ?& ?([1-4])\s*\\+\s*([1-4]) ?& ?([1-4])", r"[[\1, \2], [\3, \4]]"),
    # A place that closes a tile's description, and all four places at once.
    (
        r"\b(tile \d)(?:(?!tile)[^.\n]){1,120}(?:: | - | -> |, so | \()((?:top|bottom) (?:left|right))\)?(?=\.|$|\n)",
        r"\1: \2",
    ),
    (
        r"(?<![\w-])clockwise from the top left\b[^.\d]*(\d)[^.\d]+(\d)[^.\d]+(\d)[^.\d]+(\d)",
        r"[[\1, \2], [\4, \3]]",
    ),
    (r"\breading order\b[^.\d]{0,40}(\d)[^.\d]{1,10}(\d)[^.\d]{1,10}(\d)[^.\d]{1,10}(\d)", r"[[\1, \2], [\3, \4]]"),
    (r"\b(left|right|top|bottom) half,? in (tile \d) and (tile \d)", r". \2 is on the \1. \3 is on the \1"),
    (r"\bno (?:tile needs|tiles need) to (?:move|be moved)|\bnothing (?:has|needs) to move", "[[1, 2], [3, 4]]"),
    (r"\bneeds? no rearranging|\bno rearrang\w+ is needed", "[[1, 2], [3, 4]]"),
    (r"(?m)^ *([1-4]),? ([1-4])\n *([1-4]),? ([1-4])$", r"[[\1, \2], [\3, \4]]"),
    (r"\bthe (left|right) (?:side|half)(?: of the \w+)? (?=is made|consists|is formed)", r"the \1 column "),
    (r"(?m)^ *tile (\d) \| tile (\d)\n *tile (\d) \| tile (\d)$", r"[[\1, \2], [\3, \4]]"),
    (r"\b(top|bottom) row(?:, (?:from )?left to right,)? (?:is|reads) (?=tile \d, tile)", r"\1 row: "),
    (r"\b(left|right) column,? with (tile \d) above (tile \d)", r". \2 is top \1. \3 is bottom \1"),
    (r"\bis made of\b", "consists of"),
    (r"\bin (?=tile \d (?:takes|belongs|goes) (?:in |at )?the (?:top|bottom) (?:left|right))", ". "),
    (r"\b(?:place|put) (tile \d) (?:at|in) the\b", r"\1 goes in the"),
    (r"\bis left for\b", "goes in"),
    # A heading joins its first line.
    (r"(?m)^( *(?:\d\. |- |step \d: )?(?:top|bottom)[a-z ]{0,20})(?:[:.]?\n *(?:- )?|\. )(?=tile)", r"\1: "),
)
_IN_DOUBT = """if would(?!_(?:be|go|fit|belong)_(?:in_|at_)?the) could might may either whether suppose try example
    swapping currently shuffled breaks? no_sense fails? mismatch or_(?:the_|in_the_)?(?:top|bottom|left|right|tile)"""
_SUPPOSES = re.compile(rf"\b{any_of(_IN_DOUBT)}\b")
_DENIAL = re.compile(r"(?:\b(?:not|cannot|never|neither|rather than|instead of|rules? out)|n't)\b[^,]*")

_TILE = r"tile\ ([1-4])"
_PLACE = rf"({any_of(' '.join(place.replace(' ', '_') for place in _CELLS))})\b"
_SLOT = any_of("corner quadrant position tile cell slot spot piece place row half column side")
_OF_THE_PICTURE = rf"(?: \ of\ the\ (?: \w+\ )? {any_of('image picture grid puzzle photo scene matrix arrangement')} )"

# A place in the grid, and not a part of one tile: "top left corner", but not "left edge" or "top left of Tile 2".
_IN_THE_GRID = rf"""{_PLACE} (?: \ {_SLOT} )?+ {_OF_THE_PICTURE}?+
    (?! \ (?: of | is\ (?!tile|occupied|filled|taken|formed|held|made|\w+ly|therefore|thus|then)
    | edge | border | part | portion | left | right | next | beside | above | below | against ) \b | -)"""
_TO_THE = r"(?: (?: in | at | on | to | into | as | for ) \ )? (?: the\ )?"
_ADVERB = r"(?: (?: \w+ly | therefore | thus | then | also | best | just ) \ )?"
_BELONGS = any_of(r"""belongs? go goes fits? placed positioned occup(?:y|ies) forms? takes? completes? fills? must_be
    should_be has_to_be corresponds? make_up make
    (?:places?|placing|puts?|putting|making|makes|marks|marking)_(?:it|them)""")
_IS = any_of("is are sits? lies? stands? comes? be")
_SIGN = r"(?: \ ? (?: : | - | -> | = ) \ )"

_TILE_THEN_PLACE = re.compile(
    rf"""
    (?: {_TILE} (?: \ and\ {_TILE} )? (?: ,\ which )?                           # "Tile 3 is top left"
        (?: \ (?: both\ )? {_ADVERB} (?: (?: {_IS} \ )? {_BELONGS} | {_IS} ) \ | {_SIGN} | \ \(? )
      | \b {_BELONGS} \                                                         # "..., so it belongs top left"
      | \b (?: it | and | this\ tile | they ) \ {_ADVERB} {_IS} \  )
    {_ADVERB} {_TO_THE} {_IN_THE_GRID}
    """,
    re.VERBOSE,
)
_PLACE_THEN_TILE = re.compile(
    rf"""
    (?: ^ (?: -\ | step\ \d:\ )? (?: (?: in | at | for | on ) \ the\ )?
      | (?<=,\ ) | (?<=and\ ) | (?<=:\ ) | (?<!in\ ) (?<!at\ ) \b the\  )
    {_IN_THE_GRID}
    (?: {_SIGN} | \ \(                                                          # "top left: Tile 3"
      | ,? \ {_ADVERB} (?: {_IS} | {_BELONGS} | holds | contains | has | gets | consists\ of | we\ (?:have|place|put) )
        \ {_ADVERB} (?: (?: occupied | filled | taken | formed | held | made\ up ) \ (?: by | with | of ) \ | to\ )? )
    {_TILE} (?! 's ) (?: (?: ,\ |\ and\ |,\ then\ |\ then\ |\ followed\ by\  ) {_TILE} 
      (?= $ | , | \) | \ \( | \ and ) )?
    """,
    re.VERBOSE,
)
_OF_A_THING = re.compile(r"\b(?:in|of|on|from|into|with|to|above|below|beside|matches) $")  # just before a tile
_HEADING = re.compile(rf"^(?:- |step \d: )?(?:(?:in|at|for) the )?{_PLACE}(?: {_SLOT})?[:,]")
_NEIGHBOURS = re.compile(
    rf"""
    {_TILE} \ (?: {_ADVERB} (?: (?: {_IS} \ )? {_BELONGS} | {_IS} ) \ )? {_ADVERB} (?: (?:to|on)\ the\ )? {_ADVERB}
    ( left | right | above | below ) (?: \ of )? \ {_TILE}                      # "Tile 3 lies to the left of Tile 1"
    """,
    re.VERBOSE,
)
_NEIGHBOURS_REVERSED = re.compile(  # "below Tile 3 comes Tile 2"
    rf"^(?:to the )?(left|right|above|below)(?: of)? {_TILE},? (?:{_IS}|{_BELONGS}) {_TILE}"
)
_SEAM = re.compile(  # "the right edge of Tile 3 meets the left edge of Tile 1"
    rf"{_PLACE} (?:edge|border|side) of {_TILE} [a-z ]{{0,20}}?\b(?:match|meet|continu|align|join|connect|run|line)"
    rf"[a-z ]{{0,40}}? {_PLACE} (?:edge|border|side) of {_TILE}"
)
_MATRIX = re.compile(r"\[ ?\[([1-4]), ?([1-4])\], ?\[([1-4]), ?([1-4])\] ?\]")

# Where a tile's cell lies from its neighbour's, and where a tile lies whose edge meets a neighbour.
_PAIRS = {"left": {(0, 1), (2, 3)}, "right": {(1, 0), (3, 2)}, "above": {(0, 2), (1, 3)}, "below": {(2, 0), (3, 1)}}
_SEAMS = {("right", "left"): "left", ("left", "right"): "right", ("bottom", "top"): "above", ("top", "bottom"): "below"}


def jigsaw_contradicts(reasoning: str, answer: str) -> bool:
    """A tile is put in one place and boxed in another.

    >>> claims = ("Top-left: Tile 1", "Tiles 2 and 3 form the top row.", "Tile 1 lies to the left of Tile 3.")
    >>> [jigsaw_contradicts(claim, "[[3, 1], [2, 4]]") for claim in claims]
    [True, True, True]
    >>> jigsaw_contradicts("Tile 1 has a sun in its top left corner, and cannot go below Tile 4.", "[[3, 1], [2, 4]]")
    False
    """
    order = tuple(re.findall(r"\d", answer))
    cell = {tile: order.index(tile) for tile in order}
    topic: list[str] = []  # the tiles that "it" may mean
    for sentence in sentences(_respelt(reasoning)):
        if not _SUPPOSES.search(sentence):
            claim = _DENIAL.sub("", sentence)
            if any(matrix != order for matrix in _MATRIX.findall(claim)):
                return True
            if any(all(cell[tile] not in _CELLS[place] for tile in tiles) for tiles, place in _places(claim, topic)):
                return True
            if any((cell[tile], cell[other]) not in _PAIRS[side] for tile, side, other in _neighbours(claim)):
                return True
        named = re.findall(_TILE, sentence)
        topic = named + topic[:4] if named and not re.match(r"(?:- )?tile", sentence) else named or topic
    return False


def _respelt(reasoning: str) -> str:
    text = in_digits(prose(reasoning))
    for number, ordinal in enumerate(_ORDINALS, 1):
        text = re.sub(rf"\b(?:the )?{ordinal} (?:tile|image|piece)\b", f"tile {number}", text)
    for pattern, spelling in _SPELLINGS:
        text = re.sub(pattern, spelling, text)
    return re.sub(r"\btile (\d)'s (left|right|top|bottom) (edge|border|side)", r"the \2 \3 of tile \1", text)


def _places(sentence: str, topic: list[str]) -> Iterator[tuple[list[str], str]]:
    """Each place that is given a tile, with the tiles that may be meant."""
    named = re.findall(_TILE, sentence)
    for match in _TILE_THEN_PLACE.finditer(sentence[:1000]):
        first, second, place = match.groups()
        before = sentence[: match.start()]

        # "The sun in Tile 3 is on the left" tells where the sun is, and "sky fills the top" where the sky is.
        if first and _OF_A_THING.search(before):
            if "which" not in match[0]:
                continue
        if not first and re.match(r"fill|occup|form|take|complete|go|positioned|placed", match[0]):
            if not re.search(r"\b(?:it|they|tile|and|so|be|therefore|thus|must|should)(?: is)? $", before):
                continue
        if not first and re.match(r"go(?:es)? to ", match[0]) and not re.search(rf"{_SLOT}$", match[0]):
            continue
        if first and second and len(_CELLS[place]) == 2 and re.search("row|column", match[0]):
            yield from (([first], place), ([second], place))
        elif first:
            yield [tile for tile in (first, second) if tile], place
        elif meant := re.findall(_TILE, before) + ([] if re.match(r"(?:- )?tile", sentence) else topic):
            yield meant, place

    for match in _PLACE_THEN_TILE.finditer(sentence[:1000]):
        place, first, second = match.groups()
        if second and place in ("top", "bottom") and "and tile" not in match[0]:
            yield from (([first], f"{place} left"), ([second], f"{place} right"))
        elif len(_CELLS[place]) == 1 or re.search("row|column", match[0]):
            yield [first], place
            if second and len(_CELLS[place]) == 2:
                yield [second], place

    # Under a heading such as "Top left:", one of the tiles named must be the one.
    if named and (heading := _HEADING.match(sentence)) and re.match(r"[^:,]*[:,] tile \d\b(?!')", sentence):
        yield named, heading[1]


def _neighbours(sentence: str) -> Iterator[tuple[str, str, str]]:
    """Each claim that a tile lies on some side of another."""
    for match in _NEIGHBOURS.finditer(sentence):
        if not _OF_A_THING.search(sentence[: match.start()]):
            yield match[1], match[2], match[3]
    for side, other, tile in _NEIGHBOURS_REVERSED.findall(sentence):
        yield tile, side, other
    for edge, tile, other_edge, other in _SEAM.findall(sentence):
        if (edge, other_edge) in _SEAMS:
            yield tile, _SEAMS[edge, other_edge], other
