"""The code page of text that is not Unicode: the one in which its words are most likely.

A table often has only a few such words, too few for general detectors. Each language here is a rough
model that gives a character's cost, which is minus its log probability. The lowest total cost wins.
"""

import re
from collections import Counter
from dataclasses import dataclass

_ASCII_COST = 3.0
_SIGN_COST = 5.5
_FOREIGN_COST = 14.0
# For a capital inside a word, or a change of script inside one.
_BREAK_COST = 6.0
_SIGNS = "€£¥‰°²³µ±×½’“”–—…®©™«»№\u00a0（）、。，：・％／\u3000"
_AFTER_LETTERS = "€’”…®™»\u00a0（）、。，：・／\u3000"
_POWERS = ("m²", "m³", "t²", "t³")
_MOST_BYTES = 3_000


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


def _cost(text: str, language: Language, page: str) -> float:
    total = 0.0
    for (before, each), count in Counter(zip(" " + text, text, strict=False)).items():
        if each.isascii():
            cost = _ASCII_COST
        elif each in _SIGNS:
            is_usual = not before.isalpha() or each in _AFTER_LETTERS or before + each in _POWERS
            cost = _SIGN_COST if is_usual else _SIGN_COST + _BREAK_COST / 2
        else:
            cost = language.letter_cost(each.lower()[0], before.lower()[0], page)
            cost += each.isupper() * (0.2 if before.isupper() else 1.0)
        if not (before + each).isascii() and language.breaks_word(before, each):
            cost += _BREAK_COST
        total += count * cost
    # A wrong page often gives two capitals and then a small letter.
    triples = zip(text, text[1:], text[2:], strict=False)
    odd = sum(
        a.isupper() and b.isupper() and c.islower() and not (a + b + c).isascii() for a, b, c in triples
    )
    return total + _BREAK_COST * odd


def guess_code_page(sample: bytes) -> str:
    """The likeliest code page of these lines. Each distinct cell counts once."""
    cells = dict.fromkeys(cell for cell in re.split(rb'[,;\t\n"]', sample) if not cell.isascii())
    words = b" ".join(cells)[:_MOST_BYTES]
    costs = (
        (rarity + _cost(words.decode(page, "replace"), language, page), page)
        for language in LANGUAGES
        for page, rarity in language.pages.items()
    )
    return min(costs, key=lambda pair: pair[0])[1]
