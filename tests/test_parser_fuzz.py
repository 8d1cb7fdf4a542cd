"""Random headers and delimited files: the result is right or an error, and no row is lost."""

import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import torchmix as tm

seeded = settings(
    max_examples=int(os.environ.get("TORCHMIX_EXAMPLES", 50)),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("fuzz") / "table"

    def read(text, **options):
        """The data, or None if they are refused."""
        path.write_bytes(text.encode())
        try:
            return tm.read(path, **options)
        except tm.TorchmixError:
            return None

    return read


def with_headers(headers):
    rows = [["id", *headers], *([name, *["1.5"] * len(headers)] for name in "ab")]
    return "".join("\t".join(row) + "\n" for row in rows)


def compound(hours, pattern):
    whole, minutes = divmod(round(abs(hours) * 60), 60)
    return "-" * (hours < 0) + (pattern.format(whole, minutes) if minutes else f"{whole}h")


# Each spelling gives the label of a time in hours.
SPELLINGS = [
    "{:g}h".format,
    "{:g} hours".format,
    "Hour{:g}".format,
    "hour_{:g}".format,
    "T{:g}".format,
    "ZT{:g}".format,
    lambda t: f"{t * 60:g} min",
    lambda t: f"{t:g}h".replace(".", "p"),
    lambda t: f"{t:g}h".replace(".", ","),
    lambda t: f"{t:g}h".replace("-", "\u2212"),
    lambda t: compound(t, "{}h{}min"),
    lambda t: compound(t, "{} h {} min"),
    lambda t: compound(t, "{}h{}"),
]


@seeded
@given(
    st.lists(st.integers(-12, 100).map(lambda q: q / 4), min_size=2, max_size=6, unique=True),
    st.sampled_from(SPELLINGS),
    st.sampled_from(["{t}", "WT_{t}", "cdc28 {t}", "H2O2 ({t})", "{t}_liver", "0.3 mM {t}"]),
    st.sampled_from(["{t}", "{t}_rep{r}", "Rep{r}_{t}", "{t}_{r}", "R{r} {t}"]),
)
def test_headers_give_their_times_or_an_error(read, hours, spelling, around, replicated):
    replicates = [1, 2] if "{r}" in replicated else [1]
    truth = {
        replicated.format(t=around.format(t=spelling(t)), r=r): t for t in hours for r in replicates
    }
    if (data := read(with_headers(truth))) is None:
        return
    found = data.samples["time"] / (60 if data._table.source["time_unit"] == "min" else 1)
    if max(hours) < 0 and any("hyphen" in note for note in data.notes):
        found = -found.abs()
    assert found.to_dict() == pytest.approx(truth)


PIECES = [*"0125-_.,p hmdT:/+e\u2212²", "30", "Day", "min", "rep", "year", "X", "999", "2024-01-"]


LABELS = st.lists(st.sampled_from(PIECES), max_size=6).map("".join).filter(str.strip)


@seeded
@given(st.lists(LABELS, min_size=1, max_size=4))
def test_any_labels_give_finite_times_or_an_error(read, labels):
    if (data := read(with_headers(labels))) is not None:
        assert data.ids.tolist() == ["a", "b"]
        assert np.isfinite(data.times).all()
        assert len(data.samples) == len(labels) or any("annotations" in n for n in data.notes)
    frame = pd.DataFrame({"id": 1, "when": labels, "y": 1.0})
    try:
        data = tm.Profiles.from_long(frame, unit="id", time="when", value="y")
    except tm.TorchmixError:
        return
    assert len(data.values) == len(labels)


def quoted(text):
    return '"' + text.replace('"', '""') + '"'


TEXTS = st.lists(st.sampled_from([*'ab,; "\n#', "gene", "5x"]), max_size=8).map("".join)
STRAYS = st.sampled_from(['"', '"a', 'a"', '5"x', '"a"b', '""a', '"a""', '"""', 'a"b"'])
NUMBERS = st.sampled_from(["1", "-2.5", "30", "0.25", "NA"])


@st.composite
def tables(draw, names):
    separator = draw(st.sampled_from(",\t;| "))
    count = draw(st.integers(2, 8))
    width = draw(st.integers(2, 4))
    values = [draw(st.lists(NUMBERS, min_size=width, max_size=width)) for _ in range(count)]
    ids = [f"g{i}" for i in range(count)]
    write_id = draw(st.sampled_from([str, quoted]))
    rows = [[write_id(name), *row] for name, row in zip(ids, values, strict=True)]
    rows.insert(0, [draw(st.sampled_from(["id", '""'])), *(f"{2 * j}h" for j in range(width))])
    for title in draw(st.sampled_from([["name"], ["name", "note"]])):
        place = draw(st.sampled_from([1, len(rows[0])]))
        for i, row in enumerate(rows):
            row.insert(place, draw(st.just("n") | names) if i else title)
    ending = draw(st.sampled_from(["\n", "\r\n", "\n\n"]))
    text = ending.join(separator.join(row) for row in rows) + draw(st.sampled_from(["", ending]))
    title = draw(st.sampled_from(["", "# made by hand\n", '"Title\n']))
    return title + text, ids, [[float(cell.replace("NA", "nan")) for cell in row] for row in values]


def assert_whole(data, ids, values):
    assert data.ids.tolist() == ids
    np.testing.assert_array_equal(data.values, values)


@seeded
@given(tables(TEXTS.map(lambda text: quoted(f"x{text}"))))
def test_quoted_cells_lose_no_row(read, table):
    text, ids, values = table
    if (data := read(text)) is not None:
        assert_whole(data, ids, values)


@seeded
@given(tables(STRAYS | st.just(quoted("a, b; c"))))
def test_stray_quotes_lose_no_row(read, table):
    text, ids, values = table
    if (data := read(text)) is not None:
        assert_whole(data, ids, values)


@seeded
@given(st.lists(st.sampled_from([*',;\t "\n#a1.', "0h", "NA", "\r"]), max_size=40).map("".join))
def test_any_text_is_read_or_refused(read, text):
    read(text)
    read("id,0h,2h\n" + text)
