"""Whether two spellings name one unit."""

import re
import unicodedata
from collections import Counter

_SPELLINGS = """c degc degreec celsius degcelsius degreecelsius centigrade degreecentigrade oc
k degk degreek kelvin degkelvin degreekelvin
f degf degreef fahrenheit degreefahrenheit
deg degree degt degreet degreetrue
m meter metre
mm millimeter millimetre
cm centimeter centimetre
km kilometer kilometre
kg kilogram
g gram
s sec second
min minute
h hr hour
d day
yr y a year
pa pascal
hpa mb mbar millibar hectopascal
w watt
v volt
kt kn kts knot
l liter litre
ppm ppmv
ppb ppbv
% percent pct"""
_SYMBOLS = {word: words.split()[0] for words in _SPELLINGS.splitlines() for word in words.split()}
_UNSTATED = ("", "-", "none", "unknown", "n/a", "na")


def same_units(one: str, other: str) -> bool:
    """True for ``m/s`` and ``m s-1``, or ``°C`` and ``degrees_Celsius``, and if either is not stated."""
    return any(text.strip().lower() in _UNSTATED for text in (one, other)) or _powers(one) == _powers(other)


def _powers(units: str) -> dict[str, int]:
    text = re.sub(r"\bM(?=W|Pa|J|Hz|V|N)", "mega", unicodedata.normalize("NFKC", units.replace("º", "°")))
    text = text.lower().replace("°", "deg").replace("−", "-").replace("μ", "u").replace(" per ", "/")
    text = re.sub(
        r"(deg(?:ree)?)s?[ _]*(?=[a-z])", r"\1", re.sub(r"\*\*|[\^{}]", "", text).replace("degrees", "degree")
    )
    text = re.sub(r"/\s*\((.*?)\)", lambda group: "/" + re.sub(r"[ .*·]+", "/", group[1]), text)
    powers: Counter[str] = Counter()
    for divides, word, power in re.findall(r"(/?)\s*([^\W\d_]+|%|\d[\d.]*(?:e?-?\d+)?)(-?\d+)?", text):
        symbol = _SYMBOLS.get(word, _SYMBOLS.get(word.removesuffix("s"), word) if len(word) > 3 else word)
        powers[symbol] += int(power or 1) * (-1 if divides else 1)
    return {s: n for s, n in powers.items() if n and s not in ("1", "dimensionless", "unitless", "fraction")}
