"""What a reading says of a clock: where each hand is, what it reads as, and the time."""

import re
from collections.abc import Iterator

from wording.prose import any_of, prose, sentences, without_roman_numerals
from wording.spelling import in_digits

_UNITS = ("hour", "minute", "second")

# A hand goes by the first of these that fits: "the long red hand" is the second hand.
_NAMES = (
    ("hour", "hour"),
    ("minute", "minute"),
    ("second", "second"),
    ("second", "red"),
    ("hour", "short|small|little|stubby"),
    ("minute", "(?:long|big|large)(?!e?st).*black|black.*long"),
    ("second", "thin|slender"),
    ("minute", "(?:long|big|large)(?!e?st)"),
)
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

_WORKING = re.compile(r"(?:(?<=[=,] )|(?<=at |is |so ))\(?\d+(?:\)? ?[-+x−] ?\(?\d+)+\)? = ")  # "at 9 x 5 = 45"
_IN_NUMBERS = {
    r" ?\^ ?\\circ": "°",
    r"\bh ?= ?(?=\d)": "hour = ",
    r"\bm ?= ?(?=\d)": "minute = ",
    r"\bs ?= ?(?=\d)": "second = ",
    r"\\q?quad": " ",
    r"(?m)^(hour|minute|second)s?\n": r"\1 hand: ",  # a heading
    r"\b(past|after|before|at) the top\b(?![ -](?:left|right))": r"\1 the 12",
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

_NUMBER = (
    r"(?: the\ )? (?: (?:number|numeral|digit|hour|minute|second)s?\ )? '? (\d\d?) (?! \d | [:.]\d | / | \ ?[°%] )"
)
_TICKS = r"(?: (?:full|small|little|minute|second|tick) \ ){0,2} (?: tick | mark | minute | second | notch | division )"
_PAST = any_of("past after beyond passed")
_SHORT_OF = any_of("before approaching nearing short_of shy_of towards? almost_at nearly_at")
_NEAR = any_of(r"near nearest close_to closer_to closest_to around about approximately roughly almost nearly by")
_AT = any_of(r"at on (?<!\d_)(?<!way_)to marks reads shows indicates with reached touches over is")
_EXACTLY = any_of("exactly directly straight precisely")
_POSITION = re.compile(
    rf"""
      \b between \ {_NUMBER} [^,.;\n\d]{{0,16}}? (?: \( [^)]{{0,20}} \) \ )? and \ {_NUMBER}
    | \b way \ from \ {_NUMBER} \ (?: to | towards? ) \ {_NUMBER}
    | \b (?: (\d) \ {_TICKS} e?s? \ )? ( {_PAST} | {_SHORT_OF} ) \ {_NUMBER}
    | ( \b {_EXACTLY} \ (?: at | on | to ) | \b {_NEAR} | \b {_AT} | ^: | -> | ^\ \| ) \ {_NUMBER}
      (?! \ {_TICKS} e?s? \ (?: {_PAST} | {_SHORT_OF} ) | \ (?: degrees | thirds? | quarters? | fifths? | of ) \b )
    """,
    re.VERBOSE,
)
_VAGUE = re.compile(rf"\b(?:{_PAST}|{_SHORT_OF}|{_NEAR}|between|plus|more|add\w*|further)\b|\+")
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
_DEGREES = re.compile(
    r"\bat (?:about |roughly )?(\d{1,3})(?:\.\d+)? ?(?:°|degrees)(?! (?:past|before|to|from the (?!top|12)))"
)
_TIME = re.compile(r"(?<![\d:])(\d\d?):(\d\d)(?::(\d\d))?")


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
    text = re.sub(rf"\b({_LOOK}|broad|wide) one\b", r"\1 hand", prose(reasoning))
    if re.search(r"\b(?:roman|ii+|iv|vi+|ix|xi+)\b", text):
        text = without_roman_numerals(text)
    text = _WORKING.sub("", text)
    for phrase, number in _IN_NUMBERS.items():
        text = re.sub(phrase, number, text)
    text = _NO_CLAIM.sub("", in_digits(text))
    return _misstates_the_time(text, values) or any(
        _misplaces(hand, passage, values) or _misreads(hand, passage, values) for hand, passage in _passages(text)
    )


def _passages(text: str) -> Iterator[tuple[str, str]]:
    """Each hand that is named, with what follows until the next. The name is empty where it is unclear."""
    hand, start = "", 0
    for match in _HAND.finditer(text):
        before = text[max(0, match.start() - 20) : match.start()]
        if _AS_A_LANDMARK.search(before) and not re.search("(?:tip|position) of|(?:start|begin)", before):
            continue
        passage = text[start : match.start()]
        yield hand, passage
        in_a_pair = hand and passage.strip() in ("and", "and the")
        hand = "" if in_a_pair else next((unit for unit, name in _NAMES if re.search(name, match[0])), "")
        start = match.end()
    yield hand, text[start:]


def _misplaces(hand: str, passage: str, values: dict[str, int]) -> bool:
    """Whether the first place given for the hand is wrong, be its numbers numerals or ticks."""
    passage = _TIME.sub("", passage[:200]).split(". ")[0]  # a later sentence may be about something else
    claim = _POSITION.search(passage)
    angle = _DEGREES.search(passage)
    if hand not in values or not (claim or angle):
        return False

    # Where the hand truly is, in ticks. It moves on with the next smaller unit.
    hour, minute, second = (values.get(unit, 0) for unit in _UNITS)
    truth = {"hour": 5 * hour + minute / 12, "minute": minute + second / 60, "second": second}[hand]
    if not claim:
        return bool(angle and 2 < (int(angle[1]) / 6 - truth) % 60 < 58)
    if hand != "hour" and min(_numbers_of(claim)) > 12 and re.search(rf"\b{values[hand]}\b", passage):
        return False  # it counts on from there to the right tick
    names_a_numeral = re.search(r"\b(?:the|number|numeral) \d+$", claim[0]) and max(_numbers_of(claim)) <= 12
    names_a_tick = re.match(rf"(?:th)?[ -]{_TICKS}", passage[claim.end() :], re.VERBOSE)
    scales = (5,) if hand == "hour" or (names_a_numeral and not names_a_tick) else (5, 1)
    return not any((truth - low) % 60 <= high - low for scale in scales for low, high in _spans(claim, hand, scale))


def _numbers_of(claim: re.Match[str]) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", claim[0])]


def _spans(claim: re.Match[str], hand: str, scale: int) -> Iterator[tuple[float, float]]:
    """The stretch of the dial that a claim allows, in ticks, if its numbers count `scale` ticks each."""
    *ends, ticks, side, landmark, nearness, point = claim.groups()
    numbers = [int(number) for number in (*ends, landmark, point) if number]
    if scale == 5 and max(numbers) > 12:
        yield from [(0, 60)] if hand == "hour" else []
        return
    at = scale * numbers[0]

    if len(numbers) == 2:
        low, high = sorted((at, scale * numbers[1]))
        yield (low, high) if high - low <= 30 else (high, low + 60)
    elif side:
        sign = 1 if re.fullmatch(_PAST, side) else -1
        if ticks and hand != "hour":
            yield at + sign * int(ticks) - 0.5, at + sign * int(ticks) + 0.99
        else:
            reach = 4.99 if at % 5 == 0 else 2
            yield (at, at + reach) if sign > 0 else (at - reach, at + 0.99 * (hand == "minute"))
    elif scale == 1:
        slack = 2 if re.fullmatch(_NEAR, nearness) else 0.5
        yield at - slack, at + slack + 0.49
    elif re.match(_EXACTLY, nearness):
        yield at - 1, at + 1.5
    elif hand == "hour" or nearness == "reached" or re.fullmatch(_NEAR, nearness):
        yield at - 3, at + 4.99
    else:
        yield at - 2.5, at + 3.5


def _misreads(hand: str, passage: str, values: dict[str, int]) -> bool:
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
        is_step = said < 5 or (said % 5 == 0 and min((said - truth) % 60, (truth - said) % 60) < 5)
        goes_on = _OFFSET.search(passage) or re.search(rf"\b0?{truth}\b", passage)
        is_a_bound = re.search(rf"between \D{{0,8}}\d+\D{{1,20}}{said}\b|\b{said}\D{{0,12}} and \D{{0,4}}\d", passage)
        if said != truth and not (is_step and goes_on) and not (is_a_bound and abs(said - truth) <= 5):
            return True
    return False


def _misstates_the_time(text: str, values: dict[str, int]) -> bool:
    """Whether it names another time. A full hour, as in "past 3:00", is a landmark."""
    for sentence in sentences(text):
        for hour, minute, second in _TIME.findall(sentence):
            slack = 4 if _OFFSET.search(sentence) else 1
            if not second and _VAGUE.search(sentence):
                if minute == "00" or abs(int(minute) - values["minute"]) <= slack:
                    continue
            if (int(hour) % 12, int(minute)) != (values["hour"] % 12, values["minute"]):
                return True
            if second and int(second) != values.get("second", int(second)):
                return True
    return False
