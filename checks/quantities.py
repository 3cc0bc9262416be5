"""Numbers and formulas in one spelling, and their units."""

import re
import unicodedata
from decimal import MAX_PREC, Context, Decimal
from fractions import Fraction

from verifiers import HEDGE, MAX_BOX, STYLE

# Each unit's spellings; the first is its name.
_UNIT_SPELLINGS = """
    ° degree deg 度 | °c celsius °celsius | °f fahrenheit °fahrenheit | rad radian | % percent pct
    usd dollar | € eur euro | £ gbp | ¥ yen yuan 元 | ₹ rupee rs | ¢ cent
    mm millimeter millimetre 毫米 | cm centimeter centimetre 厘米 | m meter metre 米
    km kilometer kilometre 千米 公里 | nm | μm
    in inch inches " | ft foot feet ' | yd yard | mi mile | unit
    mg milligram | g gram 克 | kg kilogram 千克 公斤 | lb pound | oz ounce
    ml milliliter millilitre 毫升 | l liter litre 升
    ms millisecond | s sec second 秒 | min minute 分钟 | h hr hour 小时 | day 天 | week | month | yr year 年
    mph | km/h kph kmh | n newton | j joule | kj | w watt | kw | kwh | v volt | hz hertz | pa | kpa | ω ohm | mol
"""
_UNITS = {spelling: unit.split()[0] for unit in re.split(r"[|\n]", _UNIT_SPELLINGS) for spelling in unit.split()}
_CURRENCY = re.compile(r"([-+]?) ?(usd|[€£¥₹]|rs\.?) ?(.+)")
_CHANGES_THE_VALUE = re.compile(
    r"\b(?:[bt]r?illions?|bn|lakh|crore|pi|sqrt|root|squared|cubed|factorial|times|and|sin|cos|tan|log|approx|max|tops"
    r"|halves|thirds?|quarters?|(?:four|fif|six|seven|eigh|nin|ten|hundred)ths?)\b"
    r"|[十百千万亿半多余几成折或到至不]|左右|以[上下内]|分之|[平立次]方"
)
_SYMBOLS = {
    r"\^ ?\{? ?\\circ ?\}?|\\(?:text)?degree|\\circ|º": "°",
    r"\\pi(?![a-z])|(?<![A-Za-z])pi\b": "π",
    r"\\sqrt|\bsqrt": "√",
    r"\\(?:times|cdot)(?![a-z])|·|(?<=[\d)]) ?\* ?(?=[\d(])": "×",
    r"\\div(?![a-z])": "÷",
    r"\\leq?(?![a-z])|<=": "≤",
    r"\\geq?(?![a-z])|>=": "≥",
    r"\\angle": "∠",
    r"\\infty": "∞",
    r"\\euro": "€",
    r"\\pounds": "£",
    r"\\\$": "usd ",
    r"–": "-",
}
_GROUP = r"\{([^{}]*)\}"
_NUMBER = r"(?:[1-9]\d{0,2}(?:[, ]\d{3})+|[1-9]\d*|0|(?=\.\d))(?:\.\d+)?"  # "007" is a code, and no number


def formula(text: str) -> str:
    r"""LaTeX as it would be typed on one line, with the brackets that keep its meaning.

    >>> formula(r"\frac{x+1}{2\pi}"), formula(r"2\frac{1}{2}"), formula(r"\sqrt{3+4}^\circ")
    ('(x+1)/(2π)', '2 1/2', '√(3+4)°')
    """
    text = re.sub(rf"{STYLE.pattern} ?{_GROUP}", r" \1 ", text[:MAX_BOX])
    for pattern, symbol in _SYMBOLS.items():
        text = re.sub(pattern, symbol, text)
    text = re.sub("[¼-¾⅐-⅞]", lambda match: " " + unicodedata.normalize("NFKC", match[0]).replace("⁄", "/"), text)
    text = re.sub(r"\\[dt]?frac ?(\d)(\d)", r"\\frac{\1}{\2}", text)

    # A dollar sign that opens no formula is a currency too.
    if text.count("$") == 1:
        text = text.replace("$", "usd ")

    # From the innermost group outwards.
    for _ in range(text.count("{")):
        text = re.sub(rf"(√(?:\[\w+\])?|\^) ?{_GROUP}", lambda match: match[1] + _bracketed(match[2]), text)
        text = re.sub(rf"(\d ?)?\\[dt]?frac ?{_GROUP} ?{_GROUP}", _quotient, text)
    return re.sub(r"([√^])\((\d+|[a-z])\)", r"\1\2", text)


def _bracketed(term: str) -> str:
    term = term.strip()
    return term if re.fullmatch(r"-?√?(?:[\d.]+|\w)", term) else f"({term})"


def _quotient(match: re.Match[str]) -> str:
    whole, above, below = map(str.strip, match.groups(""))
    if re.search(r"\S ?[-+/]", above):
        above = f"({above})"
    return f"{whole} {above}/{_bracketed(below)}".lstrip()


def value_of(text: str) -> Fraction | None:
    """The exact value of a number, a fraction or a mixed number.

    >>> [str(value_of(text)) for text in ("1,200.50", "-2 1/2", "1.5×10^3", "007", "1/0")]
    ['2401/2', '-5/2', '1500', 'None', 'None']
    """
    if power := re.fullmatch(r"(-?\d(?:\.\d+)?)(?:e| ?× ?10 ?\^)\(?([-+]?\d\d?)\)?", text):  # "1.5e3", "1.5×10^3"
        return Fraction("e".join(power.groups()))
    match = re.fullmatch(rf"([-+]?) ?(?:(\d+) (?=\d+/))?({_NUMBER})(?: ?/ ?({_NUMBER}))?", text)
    if not match:
        return None
    sign, whole, above, below = (re.sub("[, ]", "", part) for part in match.groups(""))
    divisor = Fraction(below or 1)
    if divisor == 0:
        return None
    value = int(whole or 0) + Fraction(above) / divisor
    return -value if sign == "-" else value


def shortest_decimal(text: str) -> str:
    """
    >>> shortest_decimal("1,200.50")
    '1200.5'
    """
    number = Decimal(re.sub("[, ]", "", text))
    return f"{number.normalize(Context(MAX_PREC)):f}"


def split_unit(text: str) -> tuple[str, str]:
    """An amount, and the name of its unit or of what it counts. That is empty if there is none.

    >>> [split_unit(text) for text in ("€5", "25π square metres", "6 cats", "5x", "5 million")]
    [('5', '€'), ('25π', 'm^2'), ('6', 'cat'), ('5x', ''), ('5 million', '')]
    """
    if money := _CURRENCY.fullmatch(text):
        amount, unit = split_unit(money[3])
        currency = _UNITS[money[2].rstrip(".")]
        return money[1] + (amount if unit == currency else money[3]), currency

    match = re.fullmatch(r"(.*?[\dπ)])( ?)((?:[^\d^()+=π√×-]|\^[23])+)", text)
    if not match or re.search(r"[a-z]\d|^[a-z]{2,} \d", match[1]):  # "KTR58M" is a code, and no amount
        return text, ""
    amount, space, rest = match.groups()
    if name := _unit_name(rest):
        return amount, name
    is_a_noun = re.fullmatch(r" [a-z]{3,}(?: [a-z]+){0,3}| ?[\u4e00-\u9fff]{1,5}", space + rest)
    if is_a_noun and not HEDGE.search(rest) and not _CHANGES_THE_VALUE.search(rest):
        return amount, rest.removesuffix("s")
    return text, ""


def _unit_name(text: str) -> str | None:
    """The one name of a unit that may be squared, cubed, or per another."""
    text = re.sub(r"^(?:°|degrees?) ?(c|f|celsius|fahrenheit)$", r"°\1", text.strip()).replace("per cent", "%")
    text = re.sub(r"^(?:square |sq\.? |平方)(.+)|(.+) squared$", r"\1\2^2", text)
    text = re.sub(r"^(?:cubic |立方)(.+)|(.+) cubed$", r"\1\2^3", text)
    names = []
    for part in re.split(r" ?/ ?| per ", text):
        word, hat, power = part.partition("^")
        name = _UNITS.get(word.strip()) or _UNITS.get(word.strip().removesuffix("s"))
        if not name:
            return None
        names.append(name + hat + power)
    return "/".join(names).replace("mi/h", "mph")
