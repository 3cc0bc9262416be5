"""A shop receipt, as in DocVQA: goods with similar names, similar numbers, and one step of arithmetic."""

from itertools import product
from random import Random

from synth.canvas import WIDE, Canvas, tint
from synth.far import HEIGHT, INK, PRINT, Page

_SHOPS = ("HILLSIDE MARKET", "CORNER PANTRY", "RIVER ROAD GROCERS", "NORTHGATE FOODS")
_GOODS = ("Brown rice", "White rice", "Rye flour", "Oat flour", "Red lentils", "Red beans", "Sea salt", "Cane sugar")
_SIZES = ("250g", "500g", "750g")
_NUMBERS = ("Receipt", "Order", "Member", "Terminal")
_LEFT = 0.36
_RIGHT = WIDE - 0.36
_LINE = 0.031
_COLUMNS = (_RIGHT - 0.27, _RIGHT - 0.14, _RIGHT)  # the right ends of quantity, unit price and amount


def _money(cents: int) -> str:
    return f"{cents / 100:.2f}"


def draw(rng: Random) -> Page:
    names = [" ".join(pair) for pair in rng.sample(list(product(_GOODS, _SIZES)), rng.randint(13, 16))]
    quantity = {name: rng.randint(2, 6) for name in names}
    price = dict(zip(names, rng.sample(range(215, 490), len(names))))  # in cents
    amount = {name: quantity[name] * price[name] for name in names}
    stem = rng.randrange(1000, 10000)
    numbers = {label: f"{stem}{tail}" for label, tail in zip(_NUMBERS, rng.sample(range(10000, 100000), 4))}
    subtotal = sum(amount.values())
    tax = round(subtotal * rng.uniform(0.04, 0.09))

    # The slip's lines: a label, and what stands in the columns at the right.
    lines = [[f"{label} no.", number] for label, number in numbers.items()]
    lines += [[""], ["ITEM", "QTY", "UNIT PRICE", "AMOUNT"]]
    lines += [[name, str(quantity[name]), _money(price[name]), _money(amount[name])] for name in names]
    lines += [[""], ["Subtotal", _money(subtotal)], ["Tax", _money(tax)], ["TOTAL", _money(subtotal + tax)]]

    # The slip, on a desk.
    canvas = Canvas(HEIGHT, tint(rng, 110, 170))
    canvas.box(_LEFT - 0.04, 0.03, _RIGHT + 0.04, 0.97, (248, 246, 238))
    canvas.text((WIDE / 2, 0.075), rng.choice(_SHOPS), 1.5 * PRINT, colour=INK)
    for row, (label, *cells) in enumerate(lines):
        y = 0.13 + row * _LINE
        if not label:
            canvas.line([(_LEFT, y), (_RIGHT, y)], 0.001, INK)
            continue
        canvas.text((_LEFT, y), label, PRINT, "lm", INK)
        for x, cell in zip(_COLUMNS[-len(cells) :], cells):
            canvas.text((x, y), cell, PRINT, "rm", INK)

    one, other = rng.sample(names, 2)
    label = rng.choice(_NUMBERS)
    row = rng.randrange(len(names) - 2)
    questions = [
        (f"What is the {label.lower()} number?", numbers[label]),
        (f"What is the unit price of {one}?", _money(price[one])),
        (f"What is the amount two lines below that of {names[row]}?", _money(amount[names[row + 2]])),
        (f"What do the amounts for {one} and {other} add up to?", _money(amount[one] + amount[other])),
        ("What is the highest unit price?", _money(max(price.values()))),
    ]
    return Page(canvas.picture(), *rng.choice(questions))
