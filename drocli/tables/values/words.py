"""When two spellings mean the same, and the words with a meaning of their own."""

import re

from drocli.names import fold


def vocabulary(words: str) -> frozenset[str]:
    return frozenset(word.strip() for word in words.split(","))


TRUE_WORDS = vocabulary("yes, true, y, ja, wahr, waar, oui, vrai, sí, sì, verdadero, vero, sim")
FALSE_WORDS = vocabulary("no, false, n, nein, nee, falsch, onwaar, non, faux, falso, não")
# Missing in any column.
BLANK_WORDS = vocabulary(
    ", n/a, n.a., nan, -nan, +nan, nat, <na>, null, \\n, #n/a, #n/a n/a, #na, #div/0!, #value!, #ref!,"
    "#name?, #num!, #null!, #spill!, #calc!, #error!, #nv, #wert!, #bezug!, #zahl!, #valeur!, #¡div/0!, #n/d,"
    "#field!, #blocked!, #connect!, #busy!, #unknown!, #python!, #timeout!, #external!, #getting_data"
)
# Missing among numbers or dates, but possibly a category among words.
GAP_WORDS = BLANK_WORDS | vocabulary(
    "na, none, nil, missing, -, --, ---, –, —, ., .., ..., ?, k.a., n.d., inf, +inf, -inf, infinity,"
    "+infinity, -infinity, ∞, +∞, -∞, 1.#inf, -1.#inf, 1.#qnan, -1.#ind"
)

_DECIMAL = re.compile(r"([+-]?)([0-9]+)(?:\.([0-9]*)|,([0-9]{1,2}))?")
_FLAG_KEYS = {"yes": "1", "true": "1", "no": "0", "false": "0"}


def spelling_key(text: str) -> str:
    """`fold`, under which 2, 2.0 and 02 also agree. Long codes keep every digit."""
    key = fold(text)
    number = _DECIMAL.fullmatch(key)
    if not number:
        return key
    fraction = (number[3] or number[4] or "").rstrip("0")
    digits = (number[2].lstrip("0") or "0") + (f".{fraction}" if fraction else "")
    return f"-{digits}" if number[1] == "-" and digits != "0" else digits


def label_key(text: str) -> str:
    """The key of a category: `spelling_key`, under which yes/true/1 and no/false/0 also agree.

    "NO" may also be Norway, so `Table.labels` and `Cells.code` use this key only in a column that
    holds nothing but yes and no.
    """
    key = spelling_key(text)
    return _FLAG_KEYS.get(key, key)


def flag_value(key: str) -> float | None:
    return 1.0 if key in TRUE_WORDS else 0.0 if key in FALSE_WORDS else None


def quoted(text: str, most: int = 40) -> str:
    """A cell as a message shows it: short, on one line, with no control codes."""
    shown = "".join(each if each.isprintable() else " " for each in text.strip()[:most])
    return f"'{shown}...'" if len(text.strip()) > most else f"'{shown}'"
