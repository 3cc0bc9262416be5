"""What a reading says of a clock: where each hand is, what it reads as, and the time."""

import math
import re
from collections.abc import Iterator

from checks.leaks import any_of, prose, sentences, without_roman_numerals
from verifiers import in_digits

_Values = dict[str, int]  # the answer's hour, minute and second
_UNITS = ("hour", "minute", "second")

# A hand goes by the first of these that fits: "the long red hand" is the second hand.
_NAMES = {
    "hour": "hour",
    "minute": "minute",
    "second|red": "second",
    "short|small|little|stubby": "hour",
    "(?:long|big|large)(?!e?st).*black|black.*long": "minute",
    "thin|slender": "second",
    "(?:long|big|large)(?!e?st)": "minute",
}
_LOOK = any_of(r"short\w* small\w* little stubby thick\w* long\w* big\w* large\w* thin\w* slender red black")
_HAND = re.compile(
    rf"""
      \b (?: (?: {_LOOK} | (?<! \d\ ) (?: hours? | minutes? | seconds? ) ) \)? ,? [ -] \(? (?: and\ )? ){{1,4}}
      (?: hand | needle | pointer ) \b                                  # "the short, thick hand"
    | (?: ^ | (?<=[-.)|]\ ) ) (?: hour | minute | second ) s? (?= : | \ \| | \ -> | $ )  # "- Minutes:"
    | \b (?<! \d\ ) (?: hour | minute | second ) s? (?= \ = )           # an equation: "minutes = 45"
    | (?<= the\ ) (?: hour | minute | second ) (?= \ (?: at | on | points | between | near | just ) \b )
    """,
    re.VERBOSE | re.MULTILINE,
)
_AS_A_LANDMARK = re.compile(
    rf"\b{any_of('than near behind under over from of overlaps overlapping unlike')} the $"
    rf"|\b{any_of('align coincid confus overlap level line up togeth agree consistent')}\w* with the $"
)

# Other ways to say what the patterns below look for.
_REWORDED = {
    rf"\b({_LOOK}|broad|wide) one\b": r"\1 hand",
    r"(?:(?<=[=,] )|(?<=at |is |so ))\(?\d+(?:\)? ?[-+x−] ?\(?\d+)+\)? = ": "",  # the working in "at 9 x 5 = 45"
    r" ?\^ ?\\circ": "°",
    r"\bh ?= ?(?=\d)": "hour = ",
    r"\bm ?= ?(?=\d)": "minute = ",
    r"\bs ?= ?(?=\d)": "second = ",
    r"\\q?quad": " ",
    r"(?m)^(hour|minute|second)s?\n": r"\1 hand: ",  # a heading
    r"\b(past|after|before|at) the top\b(?![ -](?:left|right))": r"\1 the 12",
    r"\b[a-z]+ty-(?:first|second|third|[a-z]+th)\b": "next",  # "twenty-first" must not read as 20
    r"\bthe needle\b": "the second hand",
    r"\bstraight up\b": "at 12",
    r"\bstraight down\b": "at 6",
    r"\b(is|shows?|reads?) (?:a )?quarter past\b": r"\1 15 minutes past",
    r"\b(is|shows?|reads?) (?:a )?quarter to \w+": r"\1 45 minutes past",
    r"\b(it is|shows?|reads?) half past\b": r"\1 30 minutes past",
}

# Clauses that claim nothing: denials, suppositions, and lessons on how a clock works.
_NO_CLAIM = re.compile(
    rf"""
      (?: \b (?: not | never | cannot | rather\ than | instead\ of | yet\ to ) | n't ) \b [^,.;\n]*
    | \b (?: tail | counterweight | angle | opposite | date | (?:more|less|fewer)\ than | at\ (?:least|most) ) \b
      [^,.;\n]*
    | \b {any_of("if would example e[.]g such_as format respectively")} \b [^.;\n]*
    | \b (?: each | every | per | 1\ (?:tick|number|numeral|mark)\ (?:is|equals) ) \b [^,.;)\n]*
    """,
    re.VERBOSE,
)

_NUMBER = r"""
    (?: the\ )? (?: (?:number|numeral|digit|hour|minute|second)s?\ )? '?
    (\d\d?) (?! \d | [:.]\d | / | \ ?[°%] ) (?: st | nd | rd | th )?+
"""
_TICKS = r"(?: (?:full|small|little|minute|second|tick) \ ){0,2} (?: tick | mark | minute | second | notch | division )"
_PAST = any_of("past after beyond passed")
_SHORT_OF = any_of("before approaching nearing short_of shy_of towards? almost_at nearly_at")
_NEAR = any_of("near nearest close_to closer_to closest_to around about approximately roughly almost nearly by")
_AT = any_of(r"at on (?<!\d_)(?<!way_)to marks reads shows indicates with touches over is")
_POSITION = re.compile(
    rf"""
      \b between \ {_NUMBER} [^,.;\n\d]{{0,16}}? (?: \( [^)]{{0,20}} \) \ )? and \ {_NUMBER}
    | \b way \ from \ {_NUMBER} \ (?: to | towards? ) \ {_NUMBER}
    | \b (?: (?P<ticks> \d ) (?: st | nd | rd | th )? \ {_TICKS} e?s? \ )?
      (?: (?P<past> {_PAST} ) | (?P<short> {_SHORT_OF} ) ) \ {_NUMBER}
    | (?: \b (?P<exactly> exactly | directly | straight | precisely ) \ (?: at | on | to )
      | \b (?P<near> {_NEAR} | reached ) | \b {_AT} | ^: | -> | ^\ \| ) \ {_NUMBER}
      (?! \ {_TICKS} e?s? \ (?: {_PAST} | {_SHORT_OF} ) | \ (?: degrees | thirds? | quarters? | fifths? | of ) \b )
    """,
    re.VERBOSE,
)
_OFFSET = re.compile(rf"\b(?:{_PAST}|{_SHORT_OF}|between|plus|more|add\w*|further|ticks?|marks?)\b|\+")

_VALUE = re.compile(
    r"""
      (?<! [\d:./] ) (?P<amount> \d\d? ) [ ] (?P<of> hour | minute | second ) s? \b     # "35 minutes"
      (?! \ (?: hand | marks | ticks | to | before | until | short | apart | intervals? | increments?
      | away | remain | left | on\ the\ dial | each | per ) )
    | \b (?P<unit> hour | minute | second ) s? (?: \ (?: value | reading ) )?           # "the hour is 4"
      (?: \ (?: is | are | as | of | reads? | must\ be | = ) | : )? \ (?: still\ | therefore\ )?
      (?P<value> \d\d? ) (?= [,.;)] (?!\d) | \ and | $ )
    """,
    re.VERBOSE | re.MULTILINE,
)
_READS_AS = re.compile(  # "..., which gives 18."
    rf"(?:\b{any_of('indicat(?:ing|es) mean(?:s|ing) giv(?:es|ing) so corresponds_to represent(?:ing|s) i[.]e[.]')}|=)"
    r" (?:about |approximately )?(\d\d?)(?=\.(?!\d)|$)",
    re.MULTILINE,
)
_TIME = re.compile(r"(?<![\d:])\d\d?:\d\d(?::\d\d)?")


def clock_contradicts(reasoning: str, answer: str) -> bool:
    """A hand's place, its value or a stated time disagrees with the answer.

    >>> clock_contradicts("The red hand is between the 8 and the 9.", "03:30:38")
    True
    >>> clock_contradicts("**Minute hand:** on the 6, which means 35 minutes.", "03:30:38")
    True
    >>> clock_contradicts("The second hand is 3 ticks past the 7 (35 seconds).", "03:30:38")
    False
    """
    values = dict(zip(_UNITS, map(int, answer.split(":"))))
    text = prose(reasoning)
    if re.search(r"\b(?:roman|ii+|iv|vi+|ix|xi+)\b", text):
        text = without_roman_numerals(text)
    for phrase, usual in _REWORDED.items():
        text = re.sub(phrase, usual, text)
    text = _NO_CLAIM.sub("", in_digits(text))
    return _misstates_the_time(text, values) or any(
        _misplaces(hand, passage, values) or _misreads(hand, passage, values) for hand, passage in _passages(text)
    )


def _passages(text: str) -> Iterator[tuple[str, str]]:
    """Each hand that is named, with what follows until the next. The name is empty where it is unclear."""
    hand = ""
    start = 0
    for match in _HAND.finditer(text):
        before = text[max(0, match.start() - 20) : match.start()]
        if _AS_A_LANDMARK.search(before) and not re.search("(?:tip|position) of|(?:start|begin)", before):
            continue
        passage = text[start : match.start()]
        yield hand, passage
        in_a_pair = hand and passage.strip() in ("and", "and the")
        hand = "" if in_a_pair else next((unit for name, unit in _NAMES.items() if re.search(name, match[0])), "")
        start = match.end()
    yield hand, text[start:]


def _misplaces(hand: str, passage: str, values: _Values) -> bool:
    """Whether the first place given for the hand is wrong, be its numbers numerals or ticks."""
    passage = _TIME.sub("", passage[:200]).split(". ")[0]  # a later sentence may be about something else
    claim = _POSITION.search(passage)
    if hand not in values or not claim:
        return False

    # Where the hand truly is, in ticks. It moves on with the next smaller unit.
    hour, minute, second = (values.get(unit, 0) for unit in _UNITS)
    truth = {"hour": 5 * hour + minute / 12, "minute": minute + second / 60, "second": second}[hand]

    # A numeral is worth five ticks. Where a number may be either, one reading that fits is enough.
    numbers = [int(number) for number in re.findall(r"\d+", claim[0].removeprefix(claim["ticks"] or ""))]
    names_a_tick = re.match(rf"[ -]{_TICKS}", passage[claim.end() :], re.VERBOSE)
    names_a_numeral = re.search(r"\b(?:the|number|numeral) \d+$", claim[0]) and not names_a_tick
    if max(numbers) <= 12:
        scales = [5] if hand == "hour" or names_a_numeral else [5, 1]
    elif hand == "hour" or re.search(rf"\b{values[hand]}\b", passage):
        return False  # it counts on from there to the right tick
    else:
        scales = [1]
    spans = (_span(claim, numbers, hand, scale) for scale in scales)
    return all((truth - low) % 60 > high - low for low, high in spans)


def _span(claim: re.Match[str], numbers: list[int], hand: str, scale: int) -> tuple[float, float]:
    """The stretch of the dial that a claim allows, in ticks, if its numbers count `scale` ticks each."""
    at = scale * min(numbers)
    end = scale * max(numbers)

    # Between two numbers, the short way round.
    if len(numbers) == 2:
        return (at, end) if end - at <= 30 else (end, at + 60)

    # On one side of a number.
    if claim["ticks"] and hand != "hour":
        at += int(claim["ticks"]) * (1 if claim["past"] else -1)
        return at - 0.5, at + 0.99
    reach = 2 if at % 5 else 4.99
    if claim["past"]:
        return at, at + reach
    if claim["short"]:
        return at - reach, at + 0.99 * (hand == "minute")

    # At a number, more or less exactly.
    if scale == 1:
        before, after = (2, 2.49) if claim["near"] else (0.5, 0.99)
    elif claim["exactly"]:
        before, after = 1, 1.5
    else:
        before, after = (3, 4.99) if hand == "hour" or claim["near"] else (2.5, 3.5)
    return at - before, at + after


def _misreads(hand: str, passage: str, values: _Values) -> bool:
    """Whether it gives a wrong number of hours, minutes or seconds, other than as a step towards the right one."""
    claims = [(m["of"] or m["unit"], int(m["amount"] or m["value"])) for m in _VALUE.finditer(passage)]
    claims += [(hand, int(number)) for number in _READS_AS.findall(passage)[-1:]]
    for unit, said in claims:
        if unit not in values or said == 60 or claims[-1] == (unit, values[unit]):
            continue
        truth = values[unit]
        if unit == "hour":
            if said % 12 != truth % 12:
                return True
            continue

        # "Two minutes past the 6, which is 30 minutes" has an offset and a numeral's worth on the way to 32.
        is_step = said < 5 or (said % 5 == 0 and abs(math.remainder(said - truth, 60)) < 5)
        goes_on = _OFFSET.search(passage) or re.search(rf"\b0?{truth}\b", passage)
        is_a_bound = re.search(rf"between \D{{0,8}}\d+\D{{1,20}}{said}\b|\b{said}\D{{0,12}} and \D{{0,4}}\d", passage)
        if said != truth and not (is_step and goes_on) and not (is_a_bound and abs(said - truth) <= 5):
            return True
    return False


def _misstates_the_time(text: str, values: _Values) -> bool:
    """Whether it names another time. A rough one, as in "past 3:00" or "about 3:30", is a landmark."""
    for sentence in sentences(text):
        is_rough = _OFFSET.search(sentence) or re.search(rf"\b{_NEAR}\b", sentence)
        for time in _TIME.findall(sentence):
            hours_off, *rest = [int(said) - truth for said, truth in zip(time.split(":"), values.values())]
            if (hours_off % 12 or any(rest)) and (time.count(":") == 2 or not is_rough):
                return True
    return False
