"""Our filters: does a right revision read as a first answer? They are word patterns, for English."""

import re
from collections.abc import Sequence

from checks.leaks import BACKSTAGE, INNOCENT, any_of, prose, without_roman_numerals
from verifiers import BOX, in_digits, last_box, plain

# Words that any answer could use without a look at the picture.
FILLER = set(
    """a an the is are be it its there here so thus therefore hence of in on at to as by and that this these with from
    i we you can let s me us my our will need have has after upon based according given provided sure certainly
    final answer total correct time number count result question step reasoning solution conclusion
    image images picture photo shown shows show showing displayed displays visible see seen depicted present
    looking analyzing analysing analysis examining observing counting counted comparing matching determine find get
    careful carefully closely clearly exactly approximately all each them boxed""".split()
)
_PUZZLE_FILLER = set(
    """tile tiles piece pieces quadrants puzzle jigsaw arrangement arranged order matrix grid layout original shuffled
    reconstruct reconstructed reassembled restore restores restored solved complete should which gives follows following
    visual cues clues content continuity color colors colour colours textures edges borders objects across
    examining line up how position positions their form forms coherent most likely best fit together way 4""".split()
)

_OPEN_QUESTION = {"what", "which", "how", "who", "where", "why"}
_ANSWER = "\N{OBJECT REPLACEMENT CHARACTER}"  # stands for the answer, wherever it is said
_TIME = re.compile(
    r"\b\d\d?:\d\d(?::\d\d| and \d\d? seconds)?|\d\d? hours?,? \d\d? minutes?(?:,? (?:and )?\d\d? seconds?)?"
)
_MATRIX = re.compile(r"\[ ?\[[\d, ]{3,6}\], ?\[[\d, ]{3,6}\] ?\]|\b2 ?x ?2\b")
_STEP_NUMBER = re.compile(r"^ *(?:step )?\d+[.):] ", re.MULTILINE)
_WHERE_A_HAND_IS = re.compile(r"\d|\b(?:up|down|upwards?|downwards?|top|bottom|overlap\w*|vertical|horizontal)\b")
_GIVES_A_REASON = re.compile(rf"\d|\b{any_of('and(?!_white) because since while which plus')}\b")
_PLANS = re.compile(r"^ *(?:to (?:count|determine|find)|(?:after |by )?(?:carefully )?counting|i looked)\b\D*$")
_ANNOUNCES = re.compile(
    rf"""
      \b {any_of("there_are there_is see count counted find found shows contains has depicts features")}
      \ (?: a\ total\ of\ | exactly\ | only\ )? {_ANSWER}                       # "there are 4 pears on the plate"
    | \b {any_of("number total count time answer arrangement order")} \b .{{0,80}}
      \ (?: is | are | be | to ) \ (?: \w+ly\ )? {_ANSWER}                      # "the number of pears is 4"
    | \b total \ of \ {_ANSWER}
    | {_ANSWER} .{{0,40}} \ (?: visible | seen | present | shown | appear )      # "4 pears can be seen"
    """,
    re.VERBOSE,
)


def fault(revision: str, draft: str, request: str, question: str, reference: str, reasons: bool) -> str | None:
    """Why a revision does not read as a first answer, if it does not. `reasons` is whether the question asks for any.

    The filters look only for faults that the `request` to revise has caused, and ignore those that the draft had.
    """
    if len(BOX.findall(revision)) > max(1, len(BOX.findall(draft))):
        return "several boxes"
    if reasons and is_bare(revision, question) and not (draft and is_bare(draft, question)):
        return "bare answer"
    if echoes(revision, request, but=(question, reference, draft)):
        return "echoes the request"
    if leaks(revision, question, draft):
        return "mentions the reference or draft"
    return None


def words(text: str) -> list[str]:
    return re.findall(r"\w+", text.lower())


def four_word_runs(text: str) -> set[tuple[str, ...]]:
    found = words(text)
    return {tuple(found[i : i + 4]) for i in range(len(found) - 3)}


def is_bare(revision: str, question: str = "") -> bool:
    r"""Whether it states its answer and gives no evidence.

    >>> is_bare(r"Judging by its three hands, the clock reads \boxed{04:17:52}.")
    True
    >>> is_bare(r"There are four pears on the wooden plate. \boxed{4}")
    True
    >>> is_bare(r"There are four pears: three on the plate, one beside it. \boxed{4}")
    False
    """
    answer = plain(last_box(revision) or "")
    text = _STEP_NUMBER.sub("", in_digits(prose(revision, box=_ANSWER)))

    # A clock's reading says where some hand is.
    if _TIME.match(answer) and re.search(r"\b(?:clock|hands?|dial|reading)\b", text):
        rest = _TIME.sub("", text).replace("3 hands", "")
        return not _WHERE_A_HAND_IS.search(without_roman_numerals(rest))

    # Anything else needs three telling words, outside the clauses that only announce the answer.
    filler = FILLER | _PUZZLE_FILLER if _MATRIX.match(answer) else FILLER
    text = _TIME.sub(_ANSWER, text) if _TIME.match(answer) else _MATRIX.sub(_ANSWER, text)
    if answer not in ("", "1"):  # a single object is accounted for by saying where it is
        text = re.sub(rf"\b{re.escape(answer)}\b", _ANSWER, text)
    asked = filler | set(words(question))
    evidence = " ".join(_without_announcement(clause, asked) for clause in re.split(r"[.,:;!(\n]| - ", text))
    telling = set(words(evidence)) - filler
    return sum(map(_weight, telling)) < 3


def _without_announcement(clause: str, asked: set[str]) -> str:
    """What is left of a clause without the plan, the announcement of the answer, and an echo of the question."""
    if _ANSWER not in clause:
        return "" if _PLANS.match(clause) else clause
    if _GIVES_A_REASON.search(clause) or len(clause.split()) > 16:
        return clause
    return "" if set(words(clause)) <= asked else _ANNOUNCES.split(clause)[0]


def _weight(word: str) -> int:
    """A number above one tells more than a word. Chinese and Japanese have about two characters to a word."""
    if word.isdigit():
        return 1 if word == "1" else 2
    return max(1, len(re.findall("[\u3040-\u30ff\u4e00-\u9fff]", word)) // 2)


def leaks(revision: str, question: str = "", draft: str = "") -> bool:
    """Whether it speaks of the reference, the given answer, the instructions, the draft or a change of mind.

    Only what the revision prompt caused is a leak. A phrase that the draft or the question already had is none.

    >>> [leaks(text) for text in ("Wait, that is a 7.", "This fits the given time.", "I missed one.")]
    [True, True, True]
    >>> [leaks(text) for text in ("Two people wait.", "The given image has a hint of blue.")]
    [False, False]
    >>> leaks("The hint names a mammal.", question="Hint: it has fur. Which animal is it?")
    False
    >>> leaks("Wait, that is a 7.", draft="Wait, that is a 1.")
    False
    """
    asked = {*words(question), "the", "this", "a"}
    answer = plain(last_box(revision) or "")
    if not asked & _OPEN_QUESTION or re.match(r"(?:yes|no|true|false)\b", answer):  # then it may open with yes or no
        asked |= {"yes", "no"}
    return any(not phrase <= asked for phrase in _telltales(revision) - _telltales(draft))


def _telltales(response: str) -> set[frozenset[str]]:
    """The words of each phrase that would give a revision away. Numbers are left out, as a revision changes them."""
    text = INNOCENT.sub("thing", in_digits(prose(response, box="0")))
    return {frozenset(re.findall("[a-z]+", phrase)) for phrase in BACKSTAGE.findall(text)}


def echoes(revision: str, request: str, but: Sequence[str] = ()) -> bool:
    """Whether it repeats a whole clause of the request to revise. Clauses of the texts in `but` do not count.

    >>> request = "The right number is 4. Say your answer again, with the number 4."
    >>> [echoes(text, request) for text in ("4. Say your answer again.", "The right number is 4.", "It is 4.")]
    [True, True, False]
    """
    return bool(_clauses(revision) & _clauses(request) - _clauses("\n".join(but)))


def _clauses(text: str) -> set[tuple[str, ...]]:
    """Those of four words or more. One with a number or a box is the answer, and no echo, unless it calls it right."""
    clauses = re.split(r"[.,:;!?\n]", text.lower())
    clauses = [clause for clause in clauses if re.search(r"the right \w+ is", clause) or not re.search(r"\d|{", clause)]
    return {tuple(clause) for clause in map(words, clauses) if len(clause) >= 4}


def copies(revision: str, reference: str) -> bool:
    """Whether most of its runs of four words are the reference's."""
    ours = four_word_runs(revision)
    theirs = four_word_runs(reference)
    return len(ours & theirs) > 0.7 * len(ours)
