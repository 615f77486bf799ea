"""The units of energy, power and price, and the one parser that finds them in a heading."""

import re
import unicodedata
from typing import Literal, NamedTuple

Unit = Literal["MWh", "kWh"]
"""In which a market counts."""
PER_MWH: dict[Unit, float] = {"MWh": 1.0, "kWh": 1000.0}


class Measure(NamedTuple):
    """A unit of energy or of power."""

    name: str
    kwh: float
    """In one of it, or for a power in an hour of it."""
    is_power: bool = False


MEASURES = {
    measure.name.lower(): measure
    for prefix, size in (("", 1e-3), ("k", 1.0), ("M", 1e3), ("G", 1e6))
    for measure in (Measure(f"{prefix}Wh", size), Measure(f"{prefix}W", size, is_power=True))
} | {"mj": Measure("MJ", 1 / 3.6), "gj": Measure("GJ", 1e3 / 3.6)}


class PriceUnit(NamedTuple):
    """Money, perhaps for each unit of energy."""

    money: str
    """As it is written, or empty."""
    in_cents: bool | None
    """Whether it is a hundredth of a currency. None if the word is not known."""
    per: Measure | None

    def scale_to(self, unit: str, currency: str = "") -> float:
        """Return the factor to a market's price. Its currency may be cents too."""
        scale = MEASURES[unit.lower()].kwh / self.per.kwh if self.per else 1.0
        if not re.fullmatch(_CENT, currency.casefold()):
            return scale / 100 if self.in_cents else scale
        return scale * 100 if self.money and self.in_cents is False else scale

    def is_foreign_to(self, currency: str) -> bool:
        """Say whether it surely names another currency than this one."""
        own, other = (
            {code for code, names in _CURRENCIES.items() if money in (code, *names.split())}
            for money in (self.money, currency.casefold())
        )
        is_code = re.fullmatch("[A-Z]{3}", currency) and self.money != currency.casefold()
        return bool(own and (other or is_code) and not own & other)


_CURRENCIES = {
    "eur": "€ euro euros c€ €c eurocent",
    "gbp": "£ p pence",
    "chf": "fr rp rappen",
    **dict.fromkeys(("dkk", "nok", "sek"), "kr øre öre"),
    **dict.fromkeys(("pln", "czk"), ""),
    **dict.fromkeys(("usd", "aud", "cad", "nzd"), "$ dollar dollars"),
}
_CAPITAL = r"(?<!pea)(?=kWh?\b)|(?<=[a-z]{2})(?=[A-Z])(?:(?<!k)|(?<=peak)|(?!W))"
"""Where the words of `ImportEnergy` and `importkWh` part."""
_ALONE = r"(?<![^\W\d_])({})(?![^\W_])"
_MEASURE = _ALONE.format(r"(?:[kmg][ _]?)?w(?:[ ·]?h)?|[mg]j")
_OF_A_SIZE = r" ?/ ?(?:m[23]?|k?wp?|k|kg|t)\b"
"""What follows the unit in kW/m2, which is no power."""
_PER = r"(?:/|(?<![a-z])per|(?<![a-z])pro|(?<![a-z])je)[\W_]*$"
_CENT = r"(?:euro? ?)?(?:cents?|cts?)|c€|€c|¢|c|p|pence|øre|öre|rp|rappen"
_WHOLE = r"[€$£¥₹]|eur|euros?|usd|gbp|chf|aud|cad|nzd|dkk|nok|sek|pln|czk|kr|fr|dollars?"


def spaced(text: str) -> str:
    """Return a heading in lower case, with a space wherever a capital began a word."""
    return re.sub(_CAPITAL, " ", unicodedata.normalize("NFKC", text)).casefold()


def split_measure(text: str) -> tuple[Measure | None, str]:
    """Return the first unit of energy or power in a heading, and its other words, `spaced`.

    The unit of a price, as in EUR/kWh, is none.
    """
    text = spaced(text)
    for found in re.finditer(_MEASURE, text):
        before, after = text[: found.start()], text[found.end() :]
        if not (_price_before(before) or re.match(_OF_A_SIZE, after)):
            written = found[1]
            if written.endswith("h") and (hourly := re.match(r" ?/ ?h\b", after)):
                written, after = written[:-1], after[hourly.end() :]  # kWh/h is kW
            return _measure(written), f"{before} {re.sub(_MEASURE, ' ', after)}"
    return None, text


def price_unit(text: str) -> PriceUnit | None:
    """Return the unit of a price that a heading names, such as ct/kWh or pence."""
    text = spaced(text)
    for found in re.finditer(_MEASURE, text):
        if (price := _price_before(text[: found.start()])) is not None:
            measure = _measure(found[1])
            return None if measure.is_power else price._replace(per=measure)
    # By itself, a single letter may as well be degrees Celsius or active power.
    cents = re.search(_ALONE.format(_CENT), text)
    if cents and (cents[1] not in ("c", "p") or re.search(r"(price|rate|cost)\W+[cp]\b", text)):
        return None if re.search("per.?cent", text) else PriceUnit(cents[1], True, None)
    return None


def _measure(written: str) -> Measure:
    return MEASURES[re.sub("[ _·]", "", written)]


def _price_before(text: str) -> PriceUnit | None:
    """The money, if the unit that follows this text is that of a price."""
    per = re.search(_PER, text)
    before = (text[: per.start()] if per else text).rstrip(" ._")
    if per or text.endswith("_"):
        if cents := re.search(_ALONE.format(_CENT) + "$", before):
            # In P_kW and load_c_kWh, the letter is no money.
            if per or len(cents[1]) > 1 or "price" in before:
                return PriceUnit(cents[1], True, None)
        elif whole := re.search(_ALONE.format(_WHOLE) + "$", before):
            return PriceUnit(whole[1], False, None)
    if not per:
        return PriceUnit("", False, None) if re.search("price_$", text) else None
    other = re.search(r"[(\[]\s*([^\W\d_]+)$", before)
    if per[0].startswith("/"):  # an abbreviation, as in `price snt/kWh`
        other = other or re.search(r"\w\W+(?!fee|net|tax|vat)([^\W\d_]{2,3})$", before)
    return PriceUnit(other[1], None, None) if other else PriceUnit("", False, None)
