"""Bytes to lines of text: the encoding, which for text that is not Unicode is guessed from its words."""

import codecs
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

from drocli.errors import InputError
from drocli.tables.cells import quoted
from drocli.tables.dialect import Dialect, Warn
from drocli.tables.sources import MAX_LINE_CHARACTERS, SAVE_AS_TABLE, refuse_other_formats

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL_CODES = bytes(code for code in range(32) if code not in b"\t\n\r\x0b\x0c\x1a\x1b\x1f")
_SNIFF_BYTES = 4096
_SAMPLE_LINES = 500
_UNDECODED = "[\udc80-\udcff]"


def choose_encoding(name: str, start: bytes, dialect: Dialect, warn: Warn) -> str:
    """The encoding that the file marks, else the one stated, else the one that its start suggests."""
    refuse_other_formats(name, start)
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    head = start[:_SNIFF_BYTES]
    if dialect.encoding:
        stated = codecs.lookup(dialect.encoding).name
        return {"utf-16": _unmarked_utf16(head) or "utf-16-le", "utf-32": "utf-32-le"}.get(stated, stated)
    if utf16 := _unmarked_utf16(head):
        return utf16
    if len(head) - len(head.translate(None, _CONTROL_CODES)) > max(1, len(head) / 50):
        raise InputError(f"{name} holds binary data, not a table.\n{SAVE_AS_TABLE}")
    if start.isascii() or _decodes(start, "utf-8"):
        return "utf-8"
    # The last line of a full block may stop in the middle of a character.
    complete = start.splitlines()[: -1 if len(start) > _SNIFF_BYTES else None]
    lines = [line[:_SNIFF_BYTES] for line in complete if not line.isascii()][:_SAMPLE_LINES]
    if 2 * sum(_decodes(line, "utf-8") for line in lines) >= len(lines):
        return "utf-8"
    sample = b"\n".join(lines)
    page = guess_code_page(sample)
    _warn_of_guess(name, page, sample.decode(page, "replace"), warn)
    return page


def _unmarked_utf16(start: bytes) -> str | None:
    """UTF-16 with no byte-order mark, told by the zero byte of every ASCII character."""
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True


def decode(name: str, blocks: Iterable[bytes], encoding: str, dialect: Dialect, warn: Warn) -> Iterator[str]:
    """Text from bytes. Stray bytes, as in rows that another program added, are read as cp1252."""
    decoder = codecs.getincrementaldecoder(encoding)("strict" if dialect.encoding else "surrogateescape")
    warned = False
    for block in chain(filter(None, blocks), [b""]):
        try:
            text = decoder.decode(block, final=not block)
        except UnicodeError:
            raise InputError(
                f"{name} is not valid {encoding} text.\n"
                "Set data.encoding to the encoding that it was saved in, or save it as UTF-8."
            ) from None
        if not text.isascii() and (stray := re.search(_UNDECODED, text)):
            text = re.sub(_UNDECODED, _as_western, text)
            if not warned:
                _warn_of_guess(f"Part of {name}", "cp1252", text[max(0, stray.start() - 15) :], warn)
                warned = True
        yield text


def _as_western(undecoded: re.Match[str]) -> str:
    return bytes([ord(undecoded[0]) & 0xFF]).decode("cp1252", "replace")


def split_lines(name: str, texts: Iterable[str]) -> Iterator[str]:
    """Lines without their ends, whichever system wrote them."""
    return chain.from_iterable(_line_batches(name, texts))


def _line_batches(name: str, texts: Iterable[str]) -> Iterator[list[str]]:
    rest = ""
    for count, text in enumerate(texts):
        text = rest + (text if count else text.lstrip("\ufeff"))
        # The other half of a CRLF may open the next block.
        held = "\r" if text.endswith("\r") else ""
        if "\r" in text:
            text = text.removesuffix("\r").replace("\r\n", "\n").replace("\r", "\n")
        lines = text.split("\n")
        rest = lines.pop() + held
        if len(rest) > MAX_LINE_CHARACTERS:
            raise InputError(
                f"{name} has a line longer than the limit of {MAX_LINE_CHARACTERS:,} characters.\n"
                "Save the table with one row on each line."
            )
        yield lines
    # Old Windows programs end a file with Ctrl-Z.
    if rest := rest.rstrip("\r\x1a\0"):
        yield [rest]


def _warn_of_guess(name: str, encoding: str, text: str, warn: Warn) -> None:
    word = re.search(r"[^\s,;\"]{0,15}[^\x00-\x7f][^\s,;\"]{0,15}", text)
    example = f", which gives {quoted(word[0])}" if word else ""
    warn(f"{name} is not UTF-8 and was read as {encoding}{example}. If that is wrong, set data.encoding.")


_ASCII_COST = 3.0
_SIGN_COST = 5.5
_FOREIGN_COST = 14.0
# For a capital inside a word, or a change of script inside one.
_BREAK_COST = 6.0
_SIGNS = "€£¥‰°²³µ±×½’“”–—…®©™«»№\u00a0（）、。，：・％／\u3000"
_AFTER_LETTERS = "€’”…®™»\u00a0（）、。，：・／\u3000"
_POWERS = ("m²", "m³", "t²", "t³")
_MAX_GUESS_BYTES = 3_000


# The first and last code of the everyday characters, and the lowest second byte.
_EVERYDAY = {
    "gb18030": ("b0a1", "d7f9", 0xA1),
    "cp950": ("a440", "c67e", 0x40),
    "cp932": ("889f", "9872", 0x40),
    "euc_jp": ("b0a1", "cfd3", 0xA1),
    "cp949": ("b0a1", "c8fe", 0xA1),
}
_WESTERN = {"cp1252": 0.0, "mac_roman": 4.0, "cp850": 4.0}
_CENTRAL = {"cp1250": 3.0, "iso8859_2": 4.5, "cp852": 6.0}
_CYRILLIC = {"cp1251": 2.0, "koi8_r": 5.0, "cp866": 4.0}
# Characters that Chinese and Japanese share, and that are common in tables.
_HAN = (
    "一二三四五六七八九十百千年月日期周分天上下中大小多少高低新前本人名品商店量价格金利率成入出收支客市"
    "省区北南西京山海河江川水雨晴雪平均合计地部公司行用的不是有在和工作生物料食米肉牛茶果菜酒面包星休元"
    "代理方式度定目存需求促号美白子家文化自台州加件事原安全通道所特"
)


@dataclass(frozen=True)
class Language:
    """`pages` maps each code page to a cost for its rarity. `letters` are the common ones."""

    pages: dict[str, float]
    letters: str

    def letter_cost(self, letter: str, before: str, page: str) -> float:
        """For an accented letter among Latin ones. `letters` start with the most frequent."""
        if letter not in self.letters:
            return _FOREIGN_COST
        return 3.5 + min(self.letters.index(letter) / 6, 2.5) + (not before.isascii())

    def breaks_word(self, before: str, letter: str) -> bool:
        return before.islower() and letter.isupper()


class OwnAlphabet(Language):
    """A language with no Latin letters. Its `letters` are in order of frequency."""

    def letter_cost(self, letter: str, before: str, page: str) -> float:
        if letter not in self.letters or before in "ςךםןףץ":
            return _FOREIGN_COST
        return 2.2 + 3.3 * self.letters.index(letter) / len(self.letters)

    def breaks_word(self, before: str, letter: str) -> bool:
        latin, other = sorted((before, letter))
        mixes_scripts = latin.isascii() and latin.isalpha() and other not in _SIGNS
        return mixes_scripts or super().breaks_word(before, letter)


class EastAsian(OwnAlphabet):
    """A language of two bytes a character. Each page keeps its everyday characters in one range."""

    def letter_cost(self, letter: str, before: str, page: str) -> float:
        if letter in self.letters:
            return 5.5
        if page in ("cp932", "euc_jp") and ("ぁ" <= letter <= "ー" or "ｦ" <= letter <= "ﾟ"):
            return 5.0
        low, high, lowest_second = _EVERYDAY[page]
        code = letter.encode(page, "ignore")
        return 9.0 if low <= code.hex() <= high and code[-1] >= lowest_second else _FOREIGN_COST + 2


LANGUAGES = (
    # Names from many countries.
    Language({"cp1252": 0.0}, "éäöüëèáóíïçñãåøàêôâúšßæîûõòùìžœ"),
    Language(_WESTERN, "éèàêçôâîûùëïœ"),
    Language(_WESTERN, "üäößé"),
    Language(_WESTERN, "óíáéñúüàèòçïºª"),
    Language(_WESTERN, "ãçáéíóêõúâôàºª"),
    Language(_WESTERN, "àèùòéì"),
    Language(_WESTERN, "äåöøæéü"),
    Language({"cp1252": 3.0}, "áíðóúéöæþý"),
    Language(_CENTRAL, "łężóąśćńź"),
    Language(_CENTRAL, "íáěéřýčžšůúňťďľóôä"),
    Language(_CENTRAL, "éáöőóüíúű"),
    Language(_CENTRAL, "čšžćđ"),
    Language(_CENTRAL, "ăţşîâ"),
    Language({"cp1254": 3.0}, "ıüşçğöiâ"),
    Language({"cp1257": 5.0}, "āšėīēųžįąūčņļęķģ"),
    OwnAlphabet(_CYRILLIC, "оаеинтрсвлкдмпуяіыгзбьчйцжхшюфъщэїєёјљњћђґў"),
    OwnAlphabet({"cp1253": 3.0}, "αοιετνρσκπμληςυίάόέγδήωύχθφβώξζψϊϋΐ"),
    OwnAlphabet({"cp1255": 4.0}, "יוהלמארתבנשםדקעחכפסטןגצזךףץ"),
    OwnAlphabet({"cp1256": 4.0}, "اليمنورتبةدعسهكفقأحجشطصإخزىثغضذئظءآؤپچکگ"),
    OwnAlphabet({"cp874": 5.0}, "านรอกเงม่ยลัวิีดส้ทตะบคปแหขจพชุใู็ไโืำ์ึศถซผภณษธญฟฐฮฉฝ๊๋ฤฎฏฒฬฆฑ"),
    EastAsian(
        {"gb18030": 2.0},
        _HAN + "销售额数单库门时间类别产总气温节假订货进费编码称状态东广国为个这会学发业务电车场交易"
        "开盘股票证券奶蛋鸡鱼苹蔬饮饭装城深圳备注员户否阴风预测实际型种规位据资机经区域",
    ),
    EastAsian(
        {"cp950": 3.0},
        _HAN + "銷售額數單庫門時間類別產總氣溫節假訂貨進費編碼稱狀態東廣國為個這會學發業務電車場交易"
        "開盤股票證券奶蛋雞魚蘋蔬飲飯裝城備註員戶否陰風預測實際型種規位據資機經區域價計號週麵",
    ),
    EastAsian(
        {"cp932": 2.0, "euc_jp": 4.0},
        _HAN + "売数単価庫時間類別産総気温祝注文費番称東国個会学発業務電車場取引始終値安株円曜火木土"
        "付舗販計週曇要来阪都県府町田野島魚乳飲弁当仕額税込顧担者備考予実績",
    ),
    EastAsian(
        {"cp949": 3.0},
        "이다의는에가을하고지기리사로한서대자시수도인정어일아나부스상전제구주적보장원국소라성해마동비우"
        "화조신경계공문개금연요월년량매출판품명점날짜격재단분류역위여무미과산울온씨휴목토객액합평균코드"
        "트크르프니유치바오영용세번호입거래종간중식음물업회남북천안포카타",
    ),
)


def guess_code_page(sample: bytes) -> str:
    """The code page in which the words of these lines are most likely. Each distinct cell counts once.

    A table often has too few such words for general detectors. Each language here is a rough model that
    gives a character's cost, which is minus its log probability. The lowest total cost wins.
    """
    cells = (cell for cell in re.split(rb'[,;\t\n"]', sample) if not cell.isascii())
    # Cells that differ only in digits are one: else the euro signs of many prices outweigh every word.
    words = b" ".join({cell.translate(None, b"0123456789.-"): cell for cell in cells}.values())[
        :_MAX_GUESS_BYTES
    ]
    costs = (
        (rarity + _text_cost(words.decode(page, "replace"), language, page), page)
        for language in LANGUAGES
        for page, rarity in language.pages.items()
    )
    return min(costs, key=lambda pair: pair[0])[1]


def _text_cost(text: str, language: Language, page: str) -> float:
    total = 0.0
    for (before, each), count in Counter(zip(" " + text, text, strict=False)).items():
        if each.isascii():
            cost = _ASCII_COST
        elif each in _SIGNS:
            is_usual = not before.isalpha() or each in _AFTER_LETTERS or before + each in _POWERS
            cost = _SIGN_COST if is_usual else _SIGN_COST + _BREAK_COST / 2
        else:
            cost = language.letter_cost(each.lower()[0], before.lower()[0], page)
            if each.isupper():
                cost += 0.2 if before.isupper() else 1.0
        if not (before + each).isascii() and language.breaks_word(before, each):
            cost += _BREAK_COST
        total += count * cost
    # A wrong page often gives two capitals and then a small letter.
    triples = zip(text, text[1:], text[2:], strict=False)
    odd = sum(
        a.isupper() and b.isupper() and c.islower() and not (a + b + c).isascii() for a, b, c in triples
    )
    return total + _BREAK_COST * odd
