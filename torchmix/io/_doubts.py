"""Checks that the number taken from each label is the whole of its time."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ._labels import COUNTER_WORDS, PERIOD_WORDS, TIME_WORDS, UNITS, Number

_Neighbours = list[re.Match[str] | None]
_DIGITS = r"(?P<digits>\d+(?:\.\d+)?)"
_JOINT = r"(?P<joint>[-_:/,]| to )"
_EARLIER = re.compile(r"(?i)(?<![a-z])(minus|neg|pre|before|prior)(?![a-z])")


class AmbiguousHeaders(Exception):
    """The headers do not settle the times. The argument says why."""


class PartlyRead(AmbiguousHeaders):
    """The headers do hold times, and every reading of them would leave something out."""


def with_signs(
    chosen: list[Number], labels: Sequence[str], ordered: bool
) -> tuple[list[Number], list[str]]:
    """Decide whether the hyphen of `Day-7` is a minus, from how the other labels are written.

    `ordered` says that the order of the labels is the writer's, and so is evidence.
    """
    signed = list(chosen)
    notes = []
    groups: dict[str, list[int]] = {}
    for i, number in enumerate(chosen):
        timed = number.before in TIME_WORDS or number.before == number.unit
        if number.before:
            groups.setdefault("<time>" if timed else number.before, []).append(i)
    for word, members in groups.items():
        gaps = {chosen[i].gap for i in members}
        dotted = [i for i in members if chosen[i].gap == "."]
        if word == "<time>" and gaps == {"", "."}:
            raise PartlyRead(f"the point in {labels[dotted[0]]!r} may be R's spelling of a minus")
        hyphened = [i for i in members if chosen[i].gap == "-"]
        if not hyphened or "--" in gaps or (word != "<time>" and not gaps & {"", "+"}):
            continue
        first = labels[hyphened[0]]
        numbers = [chosen[i] for i in hyphened]
        if gaps == {"-"}:
            negative = _all_negative(numbers, first, ordered)
            certain = False
        elif any(number.value == 0 for number in numbers):
            raise PartlyRead(f"the hyphen in {first!r} may be a minus or a separator")
        else:
            negative = True
            plain = {chosen[i].before for i in members if chosen[i].gap in ("", "+", " ")}
            certain = word == "<time>" and numbers[0].before in plain
        if not certain:
            notes.append(
                f"The hyphen in {first!r} was read as a {'minus' if negative else 'separator'}, "
                f"so the time is {'before' if negative else 'not before'} 0. If that is wrong, "
                "give the times as numbers."
            )
        for i in hyphened if negative else ():
            start, end = chosen[i].span
            span = (min(start, chosen[i].digits[0] - 1), end)
            signed[i] = replace(chosen[i], value=0.0 - chosen[i].value, span=span)
    return signed, notes


def _all_negative(numbers: list[Number], first: str, ordered: bool) -> bool:
    """Every label has the hyphen: only a countdown suggests that it is a minus."""
    sizes = [number.value * (UNITS[number.unit][1] if number.unit else 1) for number in numbers]
    countdown = ordered and len(set(sizes)) > 1 and bool((np.diff(sizes) <= 0).all())
    if all(number.before == "t" for number in numbers):
        return countdown or 0 not in sizes
    if countdown and 0 not in sizes:
        raise PartlyRead(f"the hyphen in {first!r} may be a minus or a separator")
    return False


def refuse_split_numbers(chosen: list[Number], texts: list[str], labels: Sequence[str]) -> None:
    """In `0-2h`, `1/2h` and `0_5h`, the digits beside the time are part of it."""
    heads = [text[: number.digits[0]] for number, text in zip(chosen, texts, strict=True)]
    tails = [text[number.digits[1] :] for number, text in zip(chosen, texts, strict=True)]
    left = [re.search(rf"(?<![^\W_]){_DIGITS}{_JOINT}$", head) for head in heads]
    right = [re.match(rf"{_JOINT}{_DIGITS}(?![^\W_])", tail) for tail in tails]
    suspects = [
        *_fractions(chosen, heads, left),
        *_ranges(chosen, left, -1),
        *_ranges(chosen, right, 1),
    ]
    if suspects:
        raise PartlyRead(f"{labels[suspects[0]]!r} may be a range or a fraction")


def _fractions(chosen: list[Number], heads: list[str], left: _Neighbours) -> list[int]:
    """Labels such as `WT_0_5h`, beside `WT_1h` or `WT_1_0h`."""
    stems = {i: heads[i][: match.start()] for i, match in enumerate(left) if match}
    plain = {head for head, match in zip(heads, left, strict=True) if not match}
    wholes = {match["digits"] for match in left if match}
    quarters = {number.text for number in chosen} <= {"0", "25", "5", "75"}
    if not plain and quarters and len(wholes) > 1 and "0" in wholes:
        return list(stems)
    return [i for i, stem in stems.items() if stem in plain]


def _ranges(chosen: list[Number], neighbours: _Neighbours, direction: int) -> list[int]:
    """Labels whose time is joined to another number, on the side given by `direction`."""
    found = {i: match for i, match in enumerate(neighbours) if match}
    everywhere = len(found) == len(chosen)
    if everywhere and len({match["digits"] for match in found.values()}) == 1:
        return []
    if joined := [i for i, match in found.items() if match["joint"] not in "-_"]:
        return joined
    if len({(number.value, number.unit) for number in chosen}) < len(chosen):
        return []  # times repeat, so the other number may be a replicate
    if not everywhere:
        return [i for i, match in found.items() if match["digits"] != "1"]
    rising = all(
        match["joint"] == "-" and direction * (float(match["digits"]) - chosen[i].value) > 0
        for i, match in found.items()
    )
    return list(found) if rising else []


def refuse_second_clock(
    chosen: list[Number], numbers: list[list[Number]], labels: Sequence[str]
) -> None:
    """In `year 1 term 2` both numbers tell the time, and nothing says how long a term is."""
    units = {UNITS[number.unit][0] for number in chosen if number.unit}
    if units and units <= {"s", "min", "h"}:
        return  # a short course may well be repeated at each visit
    words = PERIOD_WORDS | {"y"} | ({"t", "q", "s", "m"} if "years" in units else set())
    others = [
        [(n.before, n.value) for n in row if n.digits != time.digits and _names_period(n, words)]
        for time, row in zip(chosen, numbers, strict=True)
    ]
    if any(row != others[0] for row in others):
        label = next(label for label, row in zip(labels, others, strict=True) if row)
        raise PartlyRead(f"more than one number in {label!r} tells the time")


def _names_period(number: Number, words: set[str]) -> bool:
    starts_course = number.before == "t" and number.value == 0  # T1 may name a treatment
    return number.before in words or bool(number.unit) or starts_course


def unused_parts(
    chosen: list[Number], numbers: list[list[Number]], labels: Sequence[str]
) -> list[str]:
    """Notes on what varies among labels with distinct times, and might bear on the time."""
    notes = []
    others = [
        [n.value for n in row if n.digits != time.digits and n.before not in COUNTER_WORDS]
        for time, row in zip(chosen, numbers, strict=True)
    ]
    if any(row != others[0] for row in others):
        i = next(i for i, row in enumerate(others) if row)
        notes.append(
            f"The time of {labels[i]!r} was read as {chosen[i].value:g}; its other numbers were "
            "not used. If they bear on the time, give the times as numbers."
        )
    earlier = [i for i, label in enumerate(labels) if _EARLIER.search(label)]
    positive = [i for i in earlier if chosen[i].value > 0]
    if positive and len(earlier) < len(labels):
        notes.append(
            f"{labels[positive[0]]!r} was read as a time after 0. If it lies before, give the "
            "times as numbers."
        )
    return notes


def refuse_numbered_copies(texts: list[str]) -> None:
    """6.1, 6.2, 12.1 may be decimal times, or replicates 1 and 2."""
    copies: dict[str, list[int]] = {}
    for text in texts:
        whole, _, fraction = text.partition(".")
        if len(fraction) > 1:
            return
        copies.setdefault(whole, []).append(int(fraction) if fraction.isdigit() else 0)
    counted = all(
        sorted(c) == list(range(min(c), min(c) + len(c))) and min(c) <= 1 and max(c) < 9
        for c in copies.values()
    )
    if counted and len(copies) > 1 and any(len(c) > 1 for c in copies.values()):
        raise AmbiguousHeaders("the digit after the point may be a decimal or a replicate")


def refuse_thousands(texts: list[str]) -> None:
    commas = [found for text in texts for found in re.findall(r"\d+,\d+", text)]
    grouped = all(re.fullmatch(r"[1-9]\d{0,2},\d{3}", found) for found in commas)
    if commas and grouped:
        raise PartlyRead(f"the comma in {commas[0]!r} may mark decimals or thousands")
