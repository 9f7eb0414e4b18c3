"""What the names of columns say, in English and the larger European languages."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache


@lru_cache(maxsize=4096)
def words_of(name: str) -> str:
    """In lower case without accents, and with one space between words: `UnitsSold_2` is `units sold 2`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[^\W\d])(?=\d)|(?<=\d)(?=[^\W\d])", " ", name)
    plain = "".join(
        c for c in unicodedata.normalize("NFKD", spaced.casefold()) if not unicodedata.combining(c)
    )
    return " ".join(re.findall(r"[^\W_]+", plain))


class Terms:
    """Words or phrases, apart by commas. A `*` stands for the rest of a compound, as in `*menge`."""

    def __init__(self, terms: str) -> None:
        choices = (term.strip().replace("*", r"\w*") for term in terms.split(","))
        self._pattern = re.compile(rf"(?<!\w)(?:{'|'.join(choices)})(?!\w)")

    def search(self, name: str) -> bool:
        """Whether the name holds one of the terms."""
        return bool(self._pattern.search(words_of(name)))

    def fullmatch(self, name: str) -> bool:
        return bool(self._pattern.fullmatch(words_of(name)))


TOTAL = Terms("total*, sum, summe, gesamt*, som, totaal, ytd, average, avg, mean")
CLOSE = Terms(
    "close, closing*, schluss*, cloture, dernier, cierre, chiusura, fechamento, slotkoers, last, ultimo"
)
# In order of preference: an adjusted close allows for splits and dividends.
_PRICES = (
    Terms("adj close, adjclose, adjusted close, close adj, adjusted, adj price"),
    Terms("close, closing*"),
    CLOSE,
    Terms("return, returns, ret, rendite, rendement"),
    Terms("price, prc, px, nav, kurs, cours, precio, prezzo, preco, koers"),
)
_EARLIER = Terms("prev*, prior, pre, vortag*, veille, anterior")


def best_price(names: Sequence[str]) -> str | None:
    """The column of a download that best measures what an asset is worth."""
    names = [name for name in names if not _EARLIER.search(name)]
    return next((name for terms in _PRICES for name in names if terms.search(name)), None)
