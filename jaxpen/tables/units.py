"""Recognise a row of units under a header, without mistaking a faulty case for one."""

import re

_METRIC = (
    "[yzafpnu\u00b5\u03bcmcdhkKMGT]?"
    "(?:m|g|t|s|A|K|mol|cd|Hz|N|Pa|J|W|Wh|Ah|VA|VAr|var|C|V|F|S|T|H|l|L|eV|bar|rad|Nm|cal|B|ohm"
    "|\u03a9|\u2126)"
)
_OTHER = (
    r"(?i:%|\u2030|\u00b0[CF]?|deg(?:rees?|[CF])?|[$\u20ac\u00a3\u00a5]|[kM]?(?:USD|EUR|GBP)"
    r"|in|inch(?:es)?|ft|feet|yd|mi|lb[fms]?|kips?|[kp]s[if]|oz|gal|hp|btu|atm|rpm|pu|ppm|dB|mph"
    r"|sec|min|h|hrs?|d|days?|yrs?|years?|ton(?:ne)?s?|k?n|[kmg]pa|kg|units?|pcs)"
)
_POWER = r"(?:\^?-?\d|\u207b?[\u00b9\u00b2\u00b3\u2074])?"
_FACTOR = f"(?:{_METRIC}|{_OTHER}){_POWER}"
_UNIT = re.compile(rf"(?:1/)?{_FACTOR}(?:\s*[*/.\u00b7 -]\s*\(?{_FACTOR}\)?)*")
# "N/A" would be newtons per ampere.
_MISSING = frozenset(("n/a", "na", "nan", "n.a.", "none", "null", "tbd"))
_NO_UNIT = frozenset(("", "-", "\u2013", "\u2014"))


def are_units(parameters: list[str], labels: list[str]) -> bool:
    """Whether each parameter's cell is a unit, anything wordy in brackets, a dash or blank.

    Dashes alone beside a label are a case with its values missing.
    """
    texts = [cell for cell in parameters if cell not in _NO_UNIT]
    return all(map(_is_unit, texts)) if texts else _NO_UNIT.issuperset(labels)


def _is_unit(text: str) -> bool:
    if text.strip("[]()").casefold() in _MISSING:
        return False
    return bool(_UNIT.fullmatch(text) or re.fullmatch(r"\[.*\]|\((?:1/)?[^\d.,].*\)", text))
