"""Files as people save them give the clean file's events, or a message that names the cause."""

import json

import pytest

from semastream.errors import FatalError
from semastream.files.job import Job, formula_settings

FORMULA = "kg ~ größe + day + (1 | who)"
CLEAN = "who,kg,größe,day\n007,70.5,1200,mon\n7,-81.25,1750,süd\n8,64,900,mon\n"
EVENTS = [("007", [1200, 0], 70.5), ("7", [1750, 1], -81.25), ("8", [900, 0], 64)]
JSON_LINES = "".join(
    json.dumps({"who": who, "kg": kg, "größe": size, "day": ["mon", "süd"][day]}, ensure_ascii=False) + "\n"
    for who, (size, day), kg in EVENTS
)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, formula=FORMULA, **options):
        path = tmp_path / "data.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        job = Job.open(path, formula_settings(formula), **options)
        runs = [events for chunk in job.chunks() for events in chunk.decoded.events.values()]
        rows = [
            row for each in runs for row in zip(each.ids, each.rows.values.tolist(), each.rows.y.tolist(), strict=True)
        ]
        return rows, job

    return read


VARIANTS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "json lines": JSON_LINES,
    "json lines in utf-16": JSON_LINES.encode("utf-16"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": SEMICOLONS,
    "decimal commas and thousands": SEMICOLONS.replace("1200", "1.200").replace("1750", "1 750"),
    "quoted thousands": CLEAN.replace("1200", '"1,200"'),
    "excel's separator line": "sep=;\n" + SEMICOLONS,
    "title and blank rows": "Weights, by who\n\n" + CLEAN.replace("\n8", "\n\n,,,\n8") + "\n\n",
    "other case": CLEAN.replace("who,kg,größe", "Who, KG ,GRÖSSE"),
    "spaces and a true minus": CLEAN.replace(",", " , ").replace("-", "−"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "a slip of case": CLEAN.replace("900,mon", "900,MON"),
    "an id saved as a float": CLEAN.replace("\n7,", "\n7.0,"),
    "two files joined": CLEAN.replace("\n8", "\nwho,kg,größe,day\n8"),
    "a code page in a column that is not used": CLEAN.replace("\n", ",note\n")
    .encode()
    .replace(b"mon,note", b"mon,caf\xe9"),
}


@pytest.mark.parametrize("content", VARIANTS.values(), ids=VARIANTS)
def test_variants_give_the_clean_events(read, content):
    rows, job = read(content)
    assert rows == EVENTS
    assert job.config.models["kg"].levels == {"day": ["mon", "süd"]}
    assert not job.rejected.examples


def test_a_code_page_is_asked_for_and_then_read(read):
    with pytest.raises(FatalError, match=r"line 3 is not UTF-8.*'süd' is right, add --encoding cp1252"):
        read(CLEAN.encode("cp1252"))
    assert read(CLEAN.encode("cp1252"), encoding="cp1252")[0] == EVENTS


def test_an_ambiguous_decimal_mark_is_asked_for(read):
    content, formula = 'who,kg\n1,"1,234"\n', "kg ~ (1 | who)"
    with pytest.raises(FatalError, match=r"1,234 in the column 'kg'.*--decimal"):
        read(content, formula)
    assert [read(content, formula, decimal=mark)[0][0][2] for mark in ("point", "comma")] == [1234, 1.234]


def test_a_level_that_may_be_a_slip_is_pointed_out(read):
    _, job = read(CLEAN + "9,1,1,mon\n9,1,1,süd\n" * 20 + "9,1,1,mon.\n")
    assert job.doubts() == ["only one row has the level 'mon.' of day: correct it if it is a slip"]


def test_bad_rows_are_counted_and_shown_by_line(read):
    rows, job = read("Title\n" + CLEAN + '9,70,tall,mon\n\n9,70,NA,mon\n9,70,1,\n9,70,5,1,mon\n"a\nb",NA,1,mon\n9,70\n')
    assert rows[:3] == EVENTS
    assert str(rows[3:]) == str([("a\nb", [1.0, 0.0], float("nan"))])
    assert job.config.models["kg"].levels.keys() == {"day"}
    assert job.rejected.examples == [
        "line 6: größe is 'tall', not a number",
        "line 8: größe is missing",
        "line 9: day is missing",
        "line 10: the row has 5 cells, and the header has 4",
        "line 13: the row has 2 cells, and the header has 4",
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (CLEAN.replace("kg", "weight"), "no column 'kg'. Line 1 has 'who', 'weight'"),
        (CLEAN.replace("day", "day,day"), "2 columns named 'day'"),
        (CLEAN.replace("\n7,", '\n"7,'), "line 3 has a quote"),
        ("who,kg,größe,day\n1,2,5%,mon\n2,3,6%,mon\n", "'5%': save them as plain numbers"),
        (CLEAN + "9,1,1,Mon\n9,1,1,Mon\n", "both 'mon' and 'Mon'"),
        (CLEAN + "".join(f"9,1,1,day{at}\n" for at in range(300)), "too many values for a factor"),
        ('[{"kg": 1}]', "one JSON array"),
        ('{"kg": 1}\n', "with the field 'who'"),
        (b"PK\x03\x04rest", "an Excel workbook"),
        (CLEAN.encode("utf-16")[:-1], "not utf-16 text throughout"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_what_cannot_be_read_is_named(read, content, message):
    with pytest.raises(FatalError, match=message):
        read(content)
