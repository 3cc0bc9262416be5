"""What a count says of its total: outright, in a sum, in a list or in subtotals."""

import re
from collections import defaultdict
from itertools import accumulate

from wording.prose import any_of, prose, sentences
from wording.spelling import in_digits

_N = r"(?<![\w.])(\d{1,4})(?!\w|[.,]\d)"
_ITEM = re.compile(r"( *)(?:(\d{1,3})[.)]|-) (.*)")

# Numbers that count nothing: "row 2", "the red one", "two groups", "(120, 45)".
_GROUPS = any_of("rows? columns? groups? sides? clusters? shelves lines areas parts kinds types")
_LABEL = re.compile(
    rf"""
      \b (?! numbered\ \d+ ,?\ (?:\d|and) ) {any_of("step row column group numbered no[.] shelf layer level")} \ \d+
    | (?<! the\ ) \b {any_of("gate platform lane aisle table room route track bay seat page number")} \ \d+
    | \b \d+ [ -] (?: {_GROUPS} | o'clock | pointed | points | legs ) \b
    | \b numbered \ (?: \d+ ,? \ )+ and \ \d+
    | \b 1 \ (?: by\ 1 | at\ a\ time | another )
    | \( \d+ , \ ? \d+ \)
    """,
    re.VERBOSE,
)
_A_PAIR = re.compile(r"\b[Aa] pair of (?!\w*(?:glasses|scissors|pants|jeans|shorts|shoes|socks|boots|gloves|skis))")
_A_PRONOUN = re.compile(r"\b(?:the|this|that|each|which) (?:[a-z-]+ )??one\b")
_SUM = re.compile(r"(?<![\d.])((?:\d{1,4}[a-z ()]{0,30}\+ ?){1,30}\d{1,4})[a-z ()]{0,30}= ?(\d{1,4})")
_TOTAL = re.compile(
    rf"""
      \b (?: total\w* | count | sum | answer | tally | number\ of | altogether | in\ all | together ) \b
      (?: [^\d.\n]{{0,50}}? (?: \b (?: is | are | of | to | see | have | makes? | gives? ) | [:=] ) )? ,? \ {_N}
      (?! \ ? [-+x] \ ? \d )
    | {_N} \ (?: [a-z-]+\ ){{0,5}}? (?: in\ total | in\ all | altogether | total | overall ) \b (?! \ of | : )
    | \b (?: so | therefore | thus | hence ) ,? \ (?: there\ (?:are|is) | i\ see | we\ have | the\ \w+\ \w+s ) \ {_N}
    | (?: \b (?: makes | making | gives | giving | leaves | leaving | up\ to ) (?: \ us )? | = ) \ {_N} (?! \ ? [-+x] )
    """,
    re.VERBOSE,
)
_GRID = re.compile(
    rf"""
      {_N} \ (?: rows | columns | groups | stacks ) \ (?: of | with | and | by ) \ {_N}   # "3 rows of 5"
    | \b each \ of \ the \ {_N} \ (?: \w+\ ){{1,2}} (?: holds | has | contains ) \ (?: exactly\ )? {_N}
    | \b (?: grid | array ) \ of \ {_N} \ (?: by | x ) \ {_N} | {_N} [ -]? (?: by | x ) [ -]? {_N} \ (?: grid | array )
    | {_N} \ pairs \ of \b
    | {_N} \ \w+ [,.]? \ (?: and\ )? each \ (?: \w+\ )? (?: with | holding | has | holds | of ) \ {_N}
    """,
    re.VERBOSE,
)
_COUNTED_OFF = re.compile(r"\b1, 2, (?:\d+, )*(?:and )?(\d+)\b")
_IN_THE_PICTURE = re.compile(rf"\bthere (?:are|is) {_N} [a-z -]{{1,30}} in th(?:e|is) (?:image|picture|photo)\W*$")
_NONE_AT_ALL = re.compile(r"\bno (?!other|more|further|additional)[a-z]+s (?:are visible )?anywhere\b")
_ONLY_ONE = re.compile(r"(?:there is only 1|only 1 \w+ (?:is|appears|can be))\b")
_THE_REST = re.compile(
    r"\b\d+ (?:of (?:them|these) |\w+ )?(?:is|are) "
    r"(?:empty\b|missing\b|[^.]{1,60}\b(?:the rest|the others|the other \d+|the remaining \d+) are\b)"
)
_ALL_COUNT = re.compile(r"\b(?:all|both|together|still|includ\w+)\b")
_OPENING = re.compile(rf"\b{any_of('there_are there_is see count counted shows contains find')} {_N}")

# Words after which what was named need not be what is counted.
_LEAVES_OUT = re.compile(
    r"""
      n't | \b not \b (?! \ (?: fully | entirely | completely ) )
    | \b (?: exclud | ignor | leav\w+\ out | except | minus | subtract | remov | discount | rather\ than | instead )
    | \b (?: reflection | duplicate | same\ (?:as|1) | already | distractor )
    """,
    re.VERBOSE,
)
_SELECTS = re.compile(r"\b(?:only|of (?:these|those|which|them)|among|out of|but|however|the rest|others are)\b")
_GAPS = re.compile(r"\b(?:gaps?|empty|missing|gone|eaten|taken|extra|single|half|odd|lone|spare|loose)\b")
_ADDS = re.compile(r"(?<!no )\b(?:plus|another|also(?! \w+ed)|more|additional\w*|in addition|as well)\b")
_MULTIPLIES = re.compile(
    rf"\b{any_of('each every per pairs? couple dozen both twice times x trio triplets twins quartet item_of')}\b"
    r"|\b(?:by \d|\d ?x ?\d|\d \w+ of \d)\b"
)
_UNNUMBERED = re.compile(r"\b(?:several|some|many|few|multiple|group|cluster|bunch|stack|pile|they|these|all|are)\b")

# An item that is a step of the reasoning, or a remark, and no object.
_WORK = any_of("""identif(?:y|ication) count look scan(?:ning)? examine? check verif(?:y|ication) locate?
    observ(?:e|ation) find list add sum(?:mary)? determine? analy(?:[sz]e|sis) inspect(?:ion)? confirm start begin
    focus note review conclu(?:de|sion) understand define? search tally ensure distinguish mark exclude? ignore?
    divide move? go make keep compare? calculat(?:e|ion) consider recogni[sz]e separate work read report
    enumerat(?:e|ion) answer result""")
_STEP = re.compile(
    rf"""
      ^ (?: (?: first | next | then | finally | now ) ,? \ )?
      (?: {_WORK} (?:ing)? | we | i | let's | it | to | the\ (?:image|picture|photo|question|task|scene) ) \b
    | ^ \w+ \ {_WORK} :                                                  # "Initial scan:"
    | ^ (?: shape | colou?r | location | size | objects? | task ) :
    """,
    re.VERBOSE,
)
_ABRIDGED = re.compile(r" *(?:\d+-\d+[.):]|\.\.\.)")  # "3-7. Five children"
_CLOSING = re.compile(r"^(?:so|therefore|thus|in total|altogether|no other|nothing)\b|^(?:\w+ )?total\b|\d ?=")
_SUMS_ALL = re.compile(r"\b(?:add|adding|summing|sum of) (?:up )?(?:all|the|these|them)\b")
_ORDINALS = ("second", "third", "fourth", "fifth", "sixth")
_ONE = re.compile(r"\b(?:an?|another|the (?:other|last)|second|third|fourth|fifth)\b")


def counting_contradicts(reasoning: str, answer: str) -> bool:
    r"""A stated total, a sum, a list or the subtotals come to another number than the answer.

    >>> counting_contradicts("On the shelf:\n- a jar\n- a tin\n- a bottle", "5")
    True
    >>> counting_contradicts("Three stand on the left and two on the right, so there are 6.", "6")
    True
    >>> counting_contradicts("1. Look at each bank.\n2. Count:\n   - three geese\n   - two geese", "5")
    False
    """
    total = int(answer)
    if _multiplies_wrongly(in_digits(prose(reasoning)), total):
        return True
    reasoning = _A_PAIR.sub("2 ", reasoning) if not re.search(r"\b(?:each|pairs)\b", reasoning) else reasoning
    text = _LABEL.sub("item", in_digits(_A_PRONOUN.sub("item", prose(reasoning))))
    text = re.sub(r"\ba (?:lone|single|solitary)\b", "1", text)
    text = re.sub(r"(?<!half )\ba dozen\b", "12", text)
    text = re.sub(rf"\banswer(?: is|:)(?: {total}\b|\s*$)", "", text)
    text = re.sub(r"(?m)^( *)(?=[a-z]+ \d+: \D*$)", r"\1- ", text)  # "sheep 2: by the tree" is an item too
    if (last_sum := re.search(r"\d ?= ?(\d+)(?: [a-z]+s)?\W*$", text)) and text.count("=") == 1:
        return int(last_sum[1]) != total or _adds_up_wrongly(text) or _lists_disagree(text.split("\n"), total)
    if _adds_up_wrongly(text) or _states_another_total(text, total):
        return True

    lines = text.split("\n")
    if any(map(_ITEM.match, lines)):
        return _lists_disagree(lines, total)
    return _prose_disagrees(text, total)


def _numbers(text: str) -> list[int]:
    return [int(number) for number in re.findall(_N, text)]


def _adds_up_wrongly(text: str) -> bool:
    """As in "3 + 4 = 8". Lines with other arithmetic are let be."""
    lines = [line for line in text.split("\n") if "=" in line and not re.search(r"[\d)] ?[-x/] ?[\d(]", line)]
    return any(sum(_numbers(terms)) != int(result) for line in lines for terms, result in _SUM.findall(line))


def _multiplies_wrongly(text: str, total: int) -> bool:
    """As in "3 rows of 5" for 12, where no other number or exception could make up the difference."""
    grid = _GRID.search(text)
    if not grid:
        return False
    groups, each = [*map(int, filter(None, grid.groups())), 2][:2]  # a pair names no second number
    others = _numbers(re.sub(r"\b1 (?:for|on|at)\b", "", _GRID.sub("", text, 1)))
    if set(others) - {total, groups, each, groups * each}:
        return False
    text = re.sub(r"\b(?:no|none|without) [a-z ]+", "", text)
    has_exceptions = any(pattern.search(text) for pattern in (_ADDS, _LEAVES_OUT, _SELECTS, _GAPS))
    return total not in (groups * each, groups) and not has_exceptions


def _states_another_total(text: str, total: int) -> bool:
    """The last total stated is another, is no subtotal, and nothing is added or left out after it."""
    matches = list(_TOTAL.finditer(text))
    if not matches:
        return False
    stated = [int(match[match.lastindex or 0]) for match in matches]
    rest = text[matches[-1].end() :]
    goes_on = _numbers(rest) or _ADDS.search(rest) or _LEAVES_OUT.search(rest) or _SELECTS.search(rest)
    return stated[-1] != total and sum(stated) != total and not goes_on


def _lists_disagree(lines: list[str], total: int) -> bool:
    """There is a list of objects, and neither one list nor all together come to the total."""
    lists, after = _lists(lines)
    lists = [items for items in lists if not any(map(_STEP.match, items))]
    everything = [item for items in lists for item in items]
    if len(everything) < 2 or any(map(_ABRIDGED.match, lines)):
        return False

    # A list that ends on its only number has led up to the total.
    if _numbers(" ".join(everything)) == _numbers(everything[-1]) == [total]:
        return False
    readings = [_totals_of(items) for items in (*lists, everything)]
    if not all(totals and total not in totals for totals in readings):
        return False

    # A list may be too long if something is then left out, and too short if something is then added.
    if total < max(readings[-1]):
        return not (_LEAVES_OUT.search(" ".join([*everything, after])) or _SELECTS.search(after))
    return not _ADDS.search(after)


def _lists(lines: list[str]) -> tuple[list[list[str]], str]:
    """The lists, and the text that follows the last item. An item with a list of its own may be a mere heading."""
    lists: dict[tuple[int, int], list[str]] = defaultdict(list)  # by the line that heads them, and their depth
    parents: list[tuple[int, int]] = []  # the depth and line of each item that is still open
    heading = last = -1
    for i, line in enumerate(lines):
        item = _ITEM.match(line)
        if not item:
            if not line.startswith(" "):
                heading, parents = i, []
            continue

        # A dash under a numbered item belongs to it, even without an indent.
        depth = 2 * len(item[1]) + (not item[2])
        parents = [parent for parent in parents if parent[0] < depth]
        if not _CLOSING.search(item[3]):
            lists[parents[-1][1] if parents else heading, depth].append(item[3])
            last = i
        parents.append((depth, i))

    # "1. Left bank:" only heads its own list, unless that list describes a single object.
    found = list(lists.values())
    headings = {lines[head].split(maxsplit=1)[-1] for head, _ in lists if head >= 0 and _ITEM.match(lines[head])}
    leaves = [[item for item in items if item not in headings] for items in found]
    outer = [items for items in found if set(items) & headings and not any(map(_STEP.match, items))]
    if outer:
        leaves = [[item for items in leaves for item in items], *outer, *leaves]
    return list(filter(None, leaves)), " ".join(lines[last + 1 :])


def _totals_of(items: list[str]) -> set[int]:
    """What a list may come to, if each item is an object or a subtotal. Empty if that cannot be told."""
    items = [re.sub(r"^([a-z]+ ){1,2}\d+(?=:| -| is| \(|$)", "item", item) for item in items]  # "cat 2: on the sofa"
    counts = []
    for item in items:
        numbers = _numbers(item)
        is_plural = _UNNUMBERED.search(item) or re.match(
            r"(?!an? |item )(?:\w+ )?(?!sits|stands|lies|holds|has)\w+[^siu\W]s\b", item
        )
        if _MULTIPLIES.search(item) or (is_plural and not numbers):
            return set()
        counts.append(numbers or [0 if re.search(r"\b(?:no|none|empty)\b", item) else 1])

    # An item may hold several numbers, or a number that describes it: "a dog with 2 spots".
    totals = {sum(c[0] for c in counts), sum(c[-1] for c in counts), sum(map(sum, counts))}
    totals.add(sum(map(sum, counts)) + sum(len(re.findall(r"\band (?:an?|another)\b", item)) for item in items))
    leading = [re.search(rf"(?:^|: |\bare |\bhas |\bholds |- ){_N}", item) for item in items]
    if not all(leading):
        totals.add(sum(int(match[1]) if match else 1 for match in leading))
    return totals


def _prose_disagrees(text: str, total: int) -> bool:
    """The numbers in running text, or the things that it names one by one, cannot come to the total."""
    if _says_outright(text, total) not in (None, total):
        return True
    is_stated = total in _numbers(text)
    text = _TOTAL.sub("", text)
    if _cannot_reach(text, total):
        return True
    if (_LEAVES_OUT.search(text) or _SELECTS.search(text)) and not 0 < sum(_numbers(text)) < total:
        return False
    return _names_another_number(text, total) or _parts_disagree(text, total, is_stated)


def _says_outright(text: str, total: int) -> int | None:
    """The count, where the text gives it in one of a few whole forms."""
    numbers = _numbers(text)

    # "There are 2 kites in the image."
    if (closing := _IN_THE_PICTURE.search(text)) and total not in numbers:
        return int(closing[1])

    # "1, 2, 3, 4."
    if (last := _COUNTED_OFF.search(text)) and not _numbers(text.replace(last[0], "")) and not _ONE.search(text):
        return int(last[1])

    # "Only one bear is visible", and "no bears anywhere".
    if _ONLY_ONE.match(text) and numbers == [1] and not _ADDS.search(text):
        return 1
    if _NONE_AT_ALL.search(text) and not numbers and "else" not in text:
        return 0

    # "Six birds. One is a swan, and the rest are ducks." Either kind may be the one asked for.
    if (split := _THE_REST.search(text)) and len(numbers) in (2, 3) and _numbers(text[: split.start()]) == numbers[:1]:
        whole, part = numbers[:2]
        if whole > part and total != part and not _ADDS.search(text) and not _ALL_COUNT.search(text[split.end() :]):
            return whole - part
    return None


def _names_another_number(text: str, total: int) -> bool:
    """Whether the things that it names one by one are more or fewer than the total."""
    # "I see a drum, a doll and a ball", with or without a number before it.
    named = [parts for sentence in sentences(text) if (parts := _named_singly(sentence))]
    if len(named) == 1 and len(sentences(text)) <= 2 and not _ADDS.search(text.replace("another", "")):
        count = len(named[0])
        differs = count < total or (count > total and _all_alike(named[0]))
        if differs and _numbers(text) in ([], [total]) and not _MULTIPLIES.search(text):
            return True

    # "A white one is here, a brown one there and a grey one beyond."
    if len(sentences(text)) == 1:
        clauses = re.split(r",? and |, ", text)
        if len(clauses) > 2 and all(re.match(r"an? \w+ 1 ", clause) for clause in clauses[1:]):
            return len(clauses) != total

    # "One is here, another there, and a third beyond" cannot be fewer than three.
    in_doubt = _SELECTS.search(text) or re.search(r"\b(?:could|might|like)\b", text)
    return max(_ranks(text), default=0) > total and not in_doubt


def _ranks(text: str) -> list[int]:
    """Of the things that are named by their turn: "a third", "the fourth is"."""
    pattern = r"\ba {0}\b(?! of)|\bthe {0}(?: and last)? (?:is|sits|stands|lies)\b"
    return [rank for rank, word in enumerate(_ORDINALS, 2) if re.search(pattern.format(word), text)]


def _parts_disagree(text: str, total: int, is_stated: bool) -> bool:
    """Whether the subtotals do not come to the total."""
    # A total that opens its own breakdown is no part of it: "6 cats: 3 on the left and 2 on the right".
    text = re.sub(rf"\b{total} [a-z ]{{1,50}}:(?=[^.]{{0,200}}\d[^.]{{0,200}}\d)", "", text)
    numbers = _numbers(text)[:50]
    if _MULTIPLIES.search(text) or not (len(numbers) > 1 or (_OPENING.search(text) and not is_stated)):
        return False

    # Any of the numbers may be of other things, unless the text adds them all, or adds the last to those before.
    sums = {0}
    for number in numbers + [1] * len(_ranks(text)):
        sums |= {earlier + number for earlier in sums}
    if re.search(r"\b(?:another \d+|\d+ (?:more|additional))\b\D*$", text):
        sums = set(accumulate(reversed(numbers)))
    elif _SUMS_ALL.search(text) and not _ranks(text):
        sums = {sum(numbers)} | {number for number in numbers if 2 * number == sum(numbers)}  # the sum may be there too

    # "Another" may add one.
    ones = len(_ONE.findall(re.sub(r":.*", "", text) if len(numbers) == 1 else text))
    return total not in sums and not 0 < total - sum(numbers) <= ones


def _cannot_reach(text: str, total: int) -> bool:
    """Whether no way of adding and subtracting the numbers, and the things named singly, gives the total."""
    numbers = _numbers(text)[:12]
    if not numbers or _MULTIPLIES.search(text) or re.search(r"\b(?:several|some|many|few|group|half|others?)\b", text):
        return False
    if len(numbers) == 1 and "another" not in text:
        return False
    reachable = {0}
    for number in numbers + [1] * len(_ONE.findall(text)):
        reachable = {value + sign * number for value in reachable for sign in (-1, 0, 1)}
    return total not in reachable


def _all_alike(parts: list[str]) -> bool:
    """Whether "a red kite" and "a blue kite" name one kind of thing, so that none is there to be left out."""
    return len({part.split()[-1] for part in parts}) == 1 and not re.search(r"\b(?:toy|painted|fake)\b", str(parts))


def _named_singly(sentence: str) -> list[str]:
    """The parts of "...: a drum, a doll and a ball", if it is such a sentence."""
    listing = re.search(r"(?::|\bsee|\bthere is) (an? .*?)(?:,? and (?:no more|no others?|that is all))?$", sentence)
    parts = re.split(r",? and |, ", listing[1].strip(" ,")) if listing else []
    return parts if len(parts) > 1 and all(re.match(r"(?:an?|another) ", part) for part in parts) else []
