"""What the names of columns say, in English and the larger European languages."""

import re
import unicodedata
from collections.abc import Sequence
from difflib import SequenceMatcher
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
_HOLIDAYS = "*holiday*, *feiertag*, ferien, ferie*, festiv*, feriado*, feestdag*, fete*"
HOLIDAY = Terms(_HOLIDAYS)
# Things that happen on some days only, and things that have a value on every day.
EVENT = Terms(
    "*promo*, *discount*, deal*, offer*, special*, coupon*, voucher*, markdown*, campaign*, on sale, "
    "(?:pct|percent) off, advert*, ad, ads, flyer*, leaflet*, display, featured?, event*, *aktion*, "
    "*rabatt*, *angebot*, werbung, remise*, soldes, offre*, descuento*, oferta*, sconto, offerta, "
    f"desconto*, korting*, actie*, aanbieding*, {_HOLIDAYS}"
)
MEASURE = Terms(
    "*price*, *preis*, prix, precio*, prezzo, preco, *prijs*, cost*, temp, temperat*, weather, wetter, "
    "meteo, rain*, precip*, snow*, wind*, humid*, since, until, forecast*"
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


_ABBREVIATIONS = {"temp", "promo", "disc", "precip", "prod", "humid", "dept"}
_FILLERS = Terms(
    "is, has, on, in, flag, active, planned, expected, forecast, id, code, no, nr, number, name, unit, "
    "c, deg, celsius, pct"
)
_SYNONYMS = (
    Terms("stores?, shops?, branch, outlet, site, location, filiale, laden, magasin, tienda"),
    Terms("items?, products?, sku, article, artikel, produkt, produit, producto"),
    Terms("promo, promotions?, promoted, deal, offer, special, aktion, angebot, oferta"),
)


def is_other_spelling(name: str, other: str) -> bool:
    """Whether two names differ only by synonyms, abbreviations, slips and words such as `is` or `id`.

    It is strict, so that a hint never leads from `temp_min` to `temp_max`, or from `price` to `prize`.
    """
    first, second = (words_of(each).split() for each in (name, other))
    if "".join(first) == "".join(second):
        return bool(first)
    first, second = ([word for word in each if not _FILLERS.fullmatch(word)] for each in (first, second))
    return 0 < len(first) == len(second) and all(map(_is_like, first, second))


def _is_like(word: str, other: str) -> bool:
    short, long = sorted((word, other), key=len)
    if short == long or short.isdigit():
        return short == long
    if any(terms.fullmatch(word) and terms.fullmatch(other) for terms in _SYNONYMS):
        return True
    if len(short) >= 4 and long.startswith(short):
        # `promo` is short for `promotion`, but `price` is not for `pricelist`.
        return long[len(short) :] in ("s", "e", "es") or short in _ABBREVIATIONS
    is_transposed = len(short) >= 4 and sorted(short) == sorted(long)
    return short[0] == long[0] and SequenceMatcher(None, short, long).ratio() >= (
        0.75 if is_transposed else 0.85
    )


def best_price(names: Sequence[str]) -> str | None:
    """The column of a download that best measures what an asset is worth."""
    names = [name for name in names if not _EARLIER.search(name)]
    return next((name for terms in _PRICES for name in names if terms.search(name)), None)
