"""Compare what a page shows with what its code prints: words exactly, and numbers within a tolerance."""

import re

# Another processor, or a small change to the model, changes the random draws; their statistics then move this much.
TOLERANCE = 0.15
# A figure near zero has no relative accuracy, so it may also be off by this many units of its last digit.
LAST_DIGITS = 3

NUMBER = r"[-+]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?"
# Digits within a name or a date are words.
PIECE = re.compile(rf"(?P<skip>\s*\.\.\.\s*)|\d{{4}}-\d\d(?:-\d\d)?|[^\W\d]\w*|(?P<number>{NUMBER})|(?P<space>\s+)|.")


def align(shown, printed):
    """Pair each number shown with the one printed, as (match in `shown`, text). None if the words differ."""
    pieces = list(PIECE.finditer(shown))
    patterns = {"skip": ".*?", "number": rf"\s*((?>{NUMBER}))", "space": r"\s*"}
    pattern = "".join(patterns.get(piece.lastgroup) or re.escape(piece[0]) for piece in pieces)
    found = re.fullmatch(rf"\s*{pattern}\s*", printed, re.DOTALL)
    numbers = [piece for piece in pieces if piece.lastgroup == "number"]
    return found and list(zip(numbers, found.groups(), strict=True))


def is_close(shown, printed, tolerance):
    mantissa, _, exponent = shown.partition("e")
    decimals = len(mantissa.partition(".")[2])
    last_digit = 10.0 ** (int(exponent or 0) - decimals)
    expected, actual = (float(number.replace(",", "")) for number in (shown, printed))
    return abs(actual - expected) <= tolerance * abs(expected) + (LAST_DIGITS if decimals else 1) * last_digit


def disagreement(shown, printed, tolerance=TOLERANCE):
    """Say how the two differ; nothing if they agree."""
    pairs = align(shown, printed)
    if pairs is None:
        return "the words differ"
    return ", ".join(f"{old[0]} is now {new}" for old, new in pairs if not is_close(old[0], new, tolerance))


def refreshed(shown, printed):
    """What the page should show. An abridged block keeps its cuts for as long as its words fit."""
    pairs = align(shown, printed)
    if pairs is None or "..." not in shown:
        return "".join(f"{line.rstrip()}\n" for line in printed.strip("\n").splitlines())
    for old, new in reversed(pairs):
        shown = shown[: old.start()] + new + shown[old.end() :]
    return shown
