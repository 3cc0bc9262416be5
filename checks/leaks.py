"""The ways in which a revision gives away that it is one, as patterns for a response in plain prose.

Each phrase points to something that a first answer does not have. What a first answer says just as often is not here:
that an option is incorrect, that a length is given, or that a closer look shows more.
"""

import re
import unicodedata

from verifiers import BOX, STYLE, last_box

_MAX_PROSE = 20_000  # characters, more than the longest response; the bound keeps every pattern quick
_MARKUP = re.compile(r"\\[()\[\]]|[*_`#${}\"“”]")
_ROMAN = "i ii iii iv v vi vii viii ix x xi xii".split()
_SIGNS = {
    "’": "'",
    "–": "-",
    "—": " - ",
    "•": "-",
    "→": "->",
    "×": " x ",
    "\\times": " x ",
    "\\cdot": " x ",
    "\r": "",
    "\t": "    ",
}


def any_of(words: str) -> str:
    """A pattern for any one of these words. An underscore stands for a space.

    >>> any_of("wait hold_on")
    '(?:wait|hold[ ]on)'
    """
    return "(?:" + "|".join(words.split()).replace("_", "[ ]") + ")"


def prose(response: str, box: str = "") -> str:
    r"""Lower-case text without Markdown or LaTeX styling, and with `box` in place of the last box. Indents stay.

    >>> prose("* **Hour  hand:** at \\(4\\), so \\boxed{4}", box="?")
    '- hour hand: at 4, so ?'
    """
    if (content := last_box(response)) is not None:
        *_, last = BOX.finditer(response)
        response = response[: last.start()] + box + response[last.end() + len(content) + 1 :]
    text = unicodedata.normalize("NFKC", response[:_MAX_PROSE])
    for sign, spelling in _SIGNS.items():
        text = text.replace(sign, spelling)

    # A star is a bullet or a product. Any other is emphasis.
    text = re.sub(r"(?m)^( *)[*+] ", r"\1- ", text)
    text = re.sub(r"(?<=\d) ?\* ?(?=\d)", " x ", text)
    text = _MARKUP.sub("", STYLE.sub("", text)).lower()

    # One space between words, and no empty lines.
    lines = re.findall(r"^([^\S\n]*)(\S.*)", text, re.MULTILINE)
    return "\n".join(" " * min(12, len(indent)) + " ".join(words.split()) for indent, words in lines)


def without_roman_numerals(text: str) -> str:
    """A dial's numerals as digits. A lone "i" is a numeral only after a word of place.

    >>> without_roman_numerals("i see it between xii and i, far from iv")
    'i see it between 12 and 1, far from 4'
    """
    numeral = rf"\b(?:{'|'.join(_ROMAN[1:])})\b|(?:(?<=\bat )|(?<=\bon )|(?<=\bthe )|(?<=\bpast )|(?<=xii and ))i\b"
    return re.sub(numeral, lambda match: str(_ROMAN.index(match[0]) + 1), text.replace("iiii", "iv"))


def sentences(text: str) -> list[str]:
    """A line's end also ends a sentence."""
    return [sentence.strip() for sentence in re.split(r"[.!?;](?:\s|$)|\n", text) if sentence.strip()]


# The patterns

_START = r"(?: ^ | (?<=[.!?:;,(-]) ) \ *"  # of a line, a sentence or a clause
_FEW_WORDS = r"(?: [\w'-]{1,20} \ ){0,4}"
_SAYS = r"""(?: says? | said | state[sd] | show(?:s|ed) | indicate[sd] | gives | gave | list(?:s|ed) | mention(?:s|ed)
    | suggest(?:s|ed) | confirms | notes | tells | point(?:s|ing) | place[sd] | count(?:s|ed) ) \b"""
_ANSWER = r"""(?: answer | response | attempt | reasoning | analysis | explanation | calculation | conclusion
    | assessment | interpretation | derivation | guess | count | total | tally | time | reading | arrangement | matrix
    | placement | layout | solution (?! \ [a-hj-z\d] \b )       # "solution X" is a liquid
    ) \b"""

# Everyday phrases that hold a telltale word. They are taken out before the search.
INNOCENT = re.compile(
    rf"""
      \b (?: as | is | be ) \ (?: an? | the | my ) \ reference \b (?! \ (?: {_SAYS} | {_ANSWER} ) )
    | \b reference \ (?: point | line | mark | frame | number | angle | object | tile | level | range | book | for
      | plane | axis | direction | scale | position | length | height | value\ of )
    | \b hints? \ (?: of | at ) \b | \b draft \ (?: beer | horse )
    | \b answer \ (?: choice | option ) | \b time \ format
    | \b (?: no | none | nothing ) \ {_FEW_WORDS} (?: was | were ) \ \w+            # "no duck was missed"
    | (?<! my\ ) \b (?: original | initial ) \ (?: arrangement | placement | layout | reading\ (?:of|on) )
    """,
    re.VERBOSE,
)

_NAMES_AN_INPUT = rf"""
      \b (?: the | your | my | this | per | given | provided | first | earlier | previous | original )
      \ (?: reference | draft | hints? | feedback ) \b
    | \b (?: reference | draft | hint | expert (?:'s)? ) \ (?: {_ANSWER} | {_SAYS} )
    | {_START} (?: reference | draft | hint | feedback ) \ ? :
    | \b ground [ -]? truth | \b answer \ key | \b (?: model | worked | marked ) \ (?: answer | solution ) \b
    | \b the \ (?: expert | annotat\w+ | (?: solution | instructions ) \ (?: says? | states? ) ) \b
    | \b as \ (?: hinted | instructed ) \b (?! \ (?: at | by ) \b )
    | \b your \ (?: prompt | note | message | instructions? | suggestion ) \b
    | \b (?: per\ the | following\ the | these ) \ instructions \b (?! \ on )
"""

_NAMES_THE_GIVEN_ANSWER = rf"""
      \b (?: given | provided | supplied | expected | stated | specified | required | target | known
      | official | suggested ) \ (?: (?: correct | right | final ) \ )? {_ANSWER}     # "the given time"
    | \b {_ANSWER} \ (?: (?: is | was | you | i\ was | that\ was ) \ )? (?: given | provided | supplied | gave ) \b
      (?! \ (?: by | in | below ) \b )                                               # "the time is given as"
    | \b (?: match\w* | (?: agrees? | consistent | aligns? ) \ with | since | because | given | know (?:ing)? )
      (?: \ that )? \ the \ (?: correct | right | true ) \ {_ANSWER}                  # "matches the correct total"
    | \b (?: answer | total | count | time ) \ is \ (?: supposed | meant | said | known ) \ to \ be
    | \b (?: answer | total | count ) \ (?: should | must ) \ be \ \d+ , \ (?: so | but ) \b
    | \b (?: i\ was | i\ am | i've\ been | we\ were ) \ (?: told | informed | instructed ) \b
    | \b (?: told | given | says | states ) \ that \ the \ (?: correct \ )? answer \ is \b
"""

_NAMES_AN_EARLIER_ATTEMPT = rf"""
      \b (?: previous | earlier | original | initial | prior | mistaken | erroneous | flawed
      | my\ (?:first|second|last) ) \ (?: (?: incorrect | wrong | final ) \ )? (?: {_ANSWER} | list | version | try ) \b
    | \b (?: first | second | my ) \ attempt | \b your \ {_ANSWER} (?! \ is \ \d )
    | \b i \ (?: had\ )? (?: previously | initially | originally | first\ (?:thought|said) )
    | \b (?: previously | initially | originally | earlier | at\ first ) ,? \ (?: i | {_SAYS} | read | missed ) \b
    | \b (?: i\ (?:had|said|wrote|thought|read) | missed | overlooked | omitted | left\ out )
      \ {_FEW_WORDS} {_FEW_WORDS} (?: earlier | previously | at\ first | the\ first\ time | before (?=[.,)]) )
    | \b (?: old | wrong | incorrect ) \ (?: count | total | time | reading | matrix | version ) \b
    | {_START} previously \b | ~~ [^~\n]{{1,80}} ~~
    | {_START} this \ time ,? \ i \b | \b what \ (?: went\ wrong | changed | i\ (?:said|wrote|thought) )
"""

_ADMITS_A_MISTAKE = rf"""
      \b (?: apolog (?: y | ies | i[sz]e ) | sorry | oops | my \ (?: mistake | error | oversight | bad ) ) \b
    | \b (?: i | we ) (?: \ had | \ have | 've | \ must\ have )? \ (?: missed | overlooked | forgot\w* | omitted
      | mistook | confused | swapped | mixed\ up | left\ out | failed\ to | (?:was|were)\ (?:wrong|mistaken) ) \b
    | (?<! to\ ) (?<! be\ ) (?<! easily\ ) \b mis (?: count (?:ed)? | read | identified | interpreted | judged ) \b
    | \b (?: mistakenly | erroneously | (?:over|under)counted | (?:was|were|i) \ (?: incorrectly | wrongly ) )
    | \b (?: made | was | fix\w* | correct\w* ) \ (?: an? | the | that ) \ (?: \w+\ )? (?: mistake | error | oversight )
    | \b the \ (?: mistake | error ) \ was \b | \b (?: that | {_ANSWER} ) \ was \ (?: wrong | incorrect | off ) \b
    | \b (?: was | were ) \ (?: missed | overlooked | omitted | counted\ twice | double-counted ) \b
    | \b the \ (?: problems | issues | errors | mistakes ) \ (?: identified | found | noted ) \b
"""

_CHANGES_ITS_MIND = rf"""
      {_START} (?: (?: but\ )? wait | hold\ on | hm+ | actually ) (?= \ ? [,.!:-] )
    | \b (?: there\ are | there\ is | {_ANSWER} \ is ) \ actually \b
    | \b (?: make\ that\ \d+ | scratch\ that | or\ rather | i\ meant | in\ hindsight ) \b
    | \b i \ (?: now\ (?:see|notice|count) | see\ now | (?:now\ )? reali[sz]ed? | stand\ corrected ) \b
    | \b (?: second | another ) \ (?: look | thought | glance )
    | \b (?: on | upon ) \ (?: further\ )? (?: reflection | review ) \b
    | \b (?: re -? (?: examin | evaluat | assess | check | count | consider | inspect | calculat | visit
      | analy[sz] ) \w*
      | (?: look | check | count | review | examin | read ) (?: e | ing | ed )? \ {_FEW_WORDS} again ) \b
      (?! [^.\n]{{0,80}} \b (?: verif | confirm | the\ same ) )                      # a check that only confirms
"""

_ANNOUNCES_A_REPAIR = rf"""
      \b (?: corrected | revised | amended | rectified | revision | revising ) \b (?! \ (?: edition | for ) \b )
    | \b (?: updated | improved | fixed | repaired | adjusted | edited | rewritten ) \ (?: {_ANSWER} | list | version )
    | {_START} (?: corrections? | edits? | update | fix | changes (?:\ made)? ) \ ? :
    | \b (?: let's | let\ me | i'll | i\ will | need\ to ) \ (?: correct | amend | revise | fix\ (?:that|this|my) ) \b
    | \b (?: correcting | fixing | updating ) \ (?: that | this | my | the\ {_ANSWER} ) \b
    | \b (?: after | with | my | one | small ) \ (?: the\ | this\ )? corrections? \b
    | \b i (?: \ have | 've )? \ (?: changed | fixed | updated | adjusted | replaced | rewrote ) \b
    | \b (?: changed | updated | adjusted ) \ {_FEW_WORDS} from \ [\d:]+ \ to \b
    | \b was \ [\d:]+ ,? \ now \b | \( (?: added | new | fixed | updated | changed | unchanged | was\ [\d:]+ ) \)
    | \b should \ (?: be \ [\d:]+ ,? \ (?: not | instead\ of ) \ \d | have \ (?: said | counted | read | included ) )
"""

_ANSWERS_THE_USER = r"""
      \A (?: yes | no | (?: that | this ) \ is \ (?: right | correct ) | [^.\n]{1,60} \ is \ not \ right ) (?= [,.!] )
      (?! ,\ (?: i | we ) \ (?: can | will ) \b )                                    # "Yes, I can solve this"
    | \b thank (?: s | \ you ) \ for \b | \b good \ catch \b
    | \b you (?: \ are | 're | \ were ) \ (?: \w+ly\ )? (?: right | correct ) \b
    | \b you (?: \ have | 've )? \ (?: mentioned | said | stated | noted | pointed | suggested | told | gave
      | provided ) \b
"""

_KINDS = (
    _NAMES_AN_INPUT,
    _NAMES_THE_GIVEN_ANSWER,
    _NAMES_AN_EARLIER_ATTEMPT,
    _ADMITS_A_MISTAKE,
    _CHANGES_ITS_MIND,
    _ANNOUNCES_A_REPAIR,
    _ANSWERS_THE_USER,
)
BACKSTAGE = re.compile("|".join(_KINDS), re.VERBOSE | re.MULTILINE)
