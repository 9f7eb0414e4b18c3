"""A column as categories."""

import re
from collections.abc import Sequence

import numpy as np

from drocli.names import fold, trim
from drocli.tables.columns import Column
from drocli.tables.values.cells import Cells
from drocli.tables.values.kinds import majority, tally
from drocli.tables.values.numerals import spell
from drocli.tables.values.words import BLANK_WORDS, GAP_WORDS, label_key, spelling_key, vocabulary

_WHOLE_NUMBER = re.compile(r"(-?[0-9]+)(?:\.0*|,00?)")
_REGIONS = vocabulary("emea, apac, latam, asia, europe, eur, row")


def _missing_words(keys: set[str]) -> frozenset[str]:
    """The words that mean "missing" in this column.

    In a column of words, "None" and "-" are categories. So is "NA" among country or region codes.
    """
    if keys & GAP_WORDS <= BLANK_WORDS:
        return BLANK_WORDS
    others = keys - GAP_WORDS
    if others and majority(tally((key, 1) for key in others)) != "text":
        return GAP_WORDS
    if not others or others & _REGIONS or all(len(key) <= 2 for key in others):
        return BLANK_WORDS
    return BLANK_WORDS | {"na"}


def read_labels(
    column: Column, seen_earlier: Sequence[str] = (), missing_codes: Sequence[float] = ()
) -> Cells:
    texts, places = column.encoded()
    all_texts = [*texts, *seen_earlier]
    keys = list(map(fold, all_texts))
    missing_words = _missing_words(set(keys))
    if missing_codes:
        coded = {spelling_key(spell(float(code))) for code in missing_codes}
        missing_words |= {key for key in keys if spelling_key(key) in coded}
    is_yes_no = all(label_key(key) in ("0", "1") for key in keys if key not in missing_words)
    key_of = label_key if is_yes_no else spelling_key
    code_of: dict[str, int] = {}
    labels: list[str] = []
    codes = np.full(len(texts), -1, dtype=np.intp)
    for place, text in enumerate(texts):
        if keys[place] not in missing_words:
            codes[place] = code = code_of.setdefault(key_of(text), len(labels))
            if code == len(labels):
                whole = _WHOLE_NUMBER.fullmatch(label := trim(text))
                labels.append(whole[1] if whole else label)
    values = codes[places]
    return Cells(values, values < 0, np.zeros(len(values), bool), tuple(labels))
