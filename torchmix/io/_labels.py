"""The numbers in a label such as `Day-7_rep2`, each with its sign, unit and neighbouring words."""

from __future__ import annotations

import re
from dataclasses import dataclass

UNITS = {
    spelling: (name, seconds)
    for name, seconds, spellings in [
        ("s", 1, "s sec secs second seconds"),
        ("min", 60, "m min mins minute minutes mpi"),
        ("h", 3600, "h hr hrs hour hours hpi hpf hpt"),
        ("d", 86400, "d day days dpi dpf dpc"),
        ("weeks", 604800, "w wk wks week weeks"),
        ("months", 2629800, "mo month months"),
        ("years", 31557600, "y yr yrs year years"),
    ]
    for spelling in spellings.split()
}
MINUTES_OR_MONTHS = {"m", "mpi"}
TIME_WORDS = {"t", "tp", "time", "timepoint", "zt", "ct", "visit", "age"}
# These divide time further, by no known length.
PERIOD_WORDS = {
    *("term", "semester", "sem", "trimester", "quarter", "half", "season", "session", "wave"),
    *("period", "phase", "cycle", "round", "visit", "zt", "ct", "tp", "time", "timepoint"),
}
REPLICATE_WORDS = {"rep", "repl", "replicate", "biorep", "r"}
# A number after one of these counts samples; it does not measure time.
COUNTER_WORDS = {
    *("gsm", "srr", "srx", "srs", "err", "ers", "drr", "samn", "sample", "samp", "s", "v"),
    *("patient", "subject", "donor", "mouse", "array", "chip", "lib", "library", "lane"),
    *("col", "column", "unnamed", "id", "well", "run", "batch"),
    *REPLICATE_WORDS,
}
TIME_COLUMN = re.compile(r"(?i).*\b(time|time_?points?)(\b|_).*|hours?|days?|minutes?|hpi|dpi|zt")
_TOKEN = re.compile(r"(\d+(?:\.\d+)?)|([^\W\d_]+)")
_UNIT = rf"(?i:{'|'.join(UNITS)})(?![^\W\d_])"
_AMOUNT = rf"(\d+(?:\.\d+)?) ?({_UNIT})"


@dataclass(frozen=True)
class Number:
    value: float
    text: str
    before: str  # the adjacent words, in lower case
    after: str
    unit: str | None
    gap: str  # what stands between the word before and the digits
    digits: tuple[int, int]
    span: tuple[int, int]  # of the number together with its unit or its marker

    @property
    def marked(self) -> bool:
        return bool(self.unit) or self.before in TIME_WORDS


def in_plain_spelling(texts: list[str]) -> list[str]:
    """Write every time as one decimal number: `0p5h` is `0.5h`, and `1h30min` is `90min`."""
    texts = [re.sub(r"(?<=[^\W_])\u2212", " -", text) for text in texts]
    texts = [re.sub(r"[\u2010-\u2013\u2212]", "-", text) for text in texts]
    texts = [re.sub(rf"(?<=\d),(?=\d+(\s*[A-Za-z]*$| ?{_UNIT}))", ".", text) for text in texts]
    texts = [re.sub(r"(^-?|[\s_(=])\.(?=\d)", r"\g<1>0.", text) for text in texts]
    texts = [re.sub(rf"(?<=\d)[pP](?=\d+[ _]?{_UNIT}(?!\d))", ".", text) for text in texts]
    # Without a unit, a p in every label may number patients or plates.
    fractions = [re.search(r"(?<=\d)p(\d+)", text) for text in texts]
    if not all(fractions) or {found[1] for found in fractions if found} <= {"0", "25", "5", "75"}:
        texts = [re.sub(r"(?<=\d)p(?=\d)", ".", text) for text in texts]
    if any(re.search(r"\d[hH](00|15|30|45)(?![^\W_])", text) for text in texts):
        texts = [re.sub(r"(\d[hH][0-5]\d)(?![^\W_])", r"\1min", text) for text in texts]
    return [re.sub(rf"(?<![\d.]){_AMOUNT}(?: ?{_AMOUNT})+", _summed, text) for text in texts]


def _summed(match: re.Match[str]) -> str:
    """Amounts in ever smaller units, as one amount in the last."""
    amounts = [(float(value), unit.lower()) for value, unit in re.findall(_AMOUNT, match[0])]
    if UNITS[amounts[0][1]][0] == "years":
        amounts = [(value, "mo" if unit == "m" else unit) for value, unit in amounts]
    lengths = [UNITS[unit][1] for _, unit in amounts]
    falling = lengths == sorted(set(lengths), reverse=True)
    if not falling or match.string[match.end() :][:1].isdigit():
        return match[0]
    # In "8 weeks 24 h" the hours fill no remainder of a week: they are another quantity.
    seconds = [value * length for (value, _), length in zip(amounts, lengths, strict=True)]
    if " " in match[0] and (lengths[0] > 60 * lengths[1] or seconds[1] >= lengths[0]):
        return match[0]
    total = f"{sum(seconds) / lengths[-1]:.9f}".rstrip("0").rstrip(".")
    return total + UNITS[amounts[-1][1]][0]


def numbers_in(text: str) -> list[Number]:
    tokens = list(_TOKEN.finditer(text))
    words = [(token[2] or "").lower() for token in tokens]
    # gaps[i] stands before token i.
    gaps = [text[tokens[i - 1].end() if i else 0 : token.start()] for i, token in enumerate(tokens)]
    owners = {i: _owner(i, words, gaps) for i, word in enumerate(words) if word in UNITS}
    found = []
    for i, token in enumerate(tokens):
        if token[1] is None:
            continue
        start, end = token.span()
        before = words[i - 1] if i else ""
        after = words[i + 1] if i + 1 < len(tokens) else ""
        if before in UNITS and owners[i - 1] != i:
            before = "" if i > 1 and not words[i - 2] else before
        negative = bool(re.search(r"[\s_(=-]-$", gaps[i])) or (i == 0 and gaps[i] == "-")
        start -= negative
        unit = None
        if owners.get(i + 1) == i:
            unit = after
            end = tokens[i + 1].end()
        elif owners.get(i - 1) == i or before in TIME_WORDS:
            unit = before if before in UNITS else None
            start = tokens[i - 1].start()
        value = 0.0 - float(token[1]) if negative else float(token[1])
        span = (start, end)
        found.append(Number(value, token[1], before, after, unit, gaps[i], token.span(), span))
    return found


def has_marked_time(header: str) -> bool:
    return any(number.marked for number in numbers_in(header[:500]))


def _owner(i: int, words: list[str], gaps: list[str]) -> int | None:
    """Which token the unit at `i` measures: `3H_1` is three hours, and `Rep3_Day1` one day."""
    word = words[i]
    follows = i > 0 and not words[i - 1]
    precedes = i + 1 < len(words) and not words[i + 1]
    may_lead = precedes and word not in ("s", "m", "y")
    if not follows:
        return i + 1 if may_lead else None
    if gaps[i] not in ("", " ", ".", "_", "-"):
        return i + 1 if may_lead and len(word) > 1 else None
    if not precedes or (gaps[i + 1] and not gaps[i]):
        return i - 1
    named = i > 1 and any(words[i - 2] in kind for kind in (COUNTER_WORDS, PERIOD_WORDS, UNITS))
    if len(word) == 1 and not gaps[i + 1]:
        # The H of H2O2 is no hour.
        return i + 1 if word in "dw" and (gaps[i] or named) else None
    leads = word in ("minute", "hour", "day", "week", "wk", "month", "year")
    ends_name = i > 1 and bool(words[i - 2]) and not gaps[i - 1]
    nearer = bool(gaps[i]) and not gaps[i + 1]
    return i + 1 if may_lead and (nearer or (leads and (named or ends_name))) else i - 1
