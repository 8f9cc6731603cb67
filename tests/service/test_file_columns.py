"""What a column is taken for: numbers, dates or a factor. The answers are those of R's read.csv, or better."""

import csv
import gzip
import io
import json
import re
import tracemalloc
from contextlib import suppress
from datetime import date, datetime, timedelta
from itertools import cycle, islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from semastream.errors import FatalError
from semastream.files import json_lines, tables
from semastream.files.job import Job, formula_settings
from semastream_models import Learner, ModelError

ROWS = 48


def table(**columns):
    """A file's text, with each column repeated to the same length."""
    columns = {"id": [f"p{at}" for at in range(8)], "y": [1.5, 2.25, 0.5, 4, 3.5], **columns}
    rows = islice(zip(*map(cycle, columns.values()), strict=False), max(ROWS, *map(len, columns.values())))
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows([columns, *rows])
    return text.getvalue()


def outcome(path, formula, kind="sema", **notation):
    job = Job.open(path, formula_settings(formula, kind), **notation)
    parts = [(batch.block, events) for batch, decoded in job.chunks() for events in decoded.events.values()]
    job.model = next(iter(job.config.models.values()))
    job.ids = [each for _, events in parts for each in events.ids]
    job.lines = [line for block, events in parts for line in block.lines[events.positions].tolist()]
    job.values = [row for _, events in parts for row in events.rows.values.tolist()]
    job.y = [y for _, events in parts for y in np.nan_to_num(events.rows.y, nan=-1).tolist()]
    return job


@pytest.fixture
def read(tmp_path):
    def read(content, formula="y ~ g + (1 | id)", kind="sema", **notation):
        (path := tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
        return outcome(path, formula, kind, **notation)

    return read


@pytest.mark.parametrize(
    ("cells", "levels"),
    [
        (["0", "1", "2", "3+"], ["0", "1", "2", "3+"]),
        (["0"] * 300 + ["1"] * 100 + ["2+"] * 2, ["0", "1", "2+"]),
        (["1", "2", "3", "other"], ["1", "2", "3", "other"]),
        (["inf", "sup"], ["inf", "sup"]),
        (["true", "false", "maybe"], ["false", "maybe", "true"]),
        (["none", "low", "high"], ["high", "low", "none"]),
        (["None", "Low", "High"], ["High", "Low", "None"]),
        (["S1", "None", "O7"], ["None", "O7", "S1"]),
        (["Roman", "none", "Protestant", "others"], ["none", "others", "Protestant", "Roman"]),
        (["25-29", ">35", "<25", "a b", "ab", "été", "f"], ["<25", ">35", "25-29", "a b", "ab", "été", "f"]),
        (["5%", "10%"], ["10%", "5%"]),
        (["+", "-"], ["-", "+"]),
        (["TRUE", "FALSE"], ["FALSE", "TRUE"]),
        (["T", "F"], ["FALSE", "TRUE"]),
    ],
    ids=lambda texts: " ".join(dict.fromkeys(texts)),
)
def test_a_few_words_that_recur_make_a_factor(read, cells, levels):
    job = read(table(g=cells))
    assert (job.model.levels, job.rejected.examples) == ({"g": levels}, [])


@pytest.mark.parametrize(
    ("cells", "rejected"),
    [
        ([1, 2, 3] * 16 + ["tall"], 1),
        ([*range(60), *["<5"] * 10], 10),
        ([1, 2, 3, "?"], 12),
        ([1, 2, 3, "#DIV/0!"], 12),
        ([1, 2, 3, "Inf"], 12),
    ],
)
def test_a_stray_word_among_numbers_is_a_bad_row(read, cells, rejected):
    job = read(table(g=cells))
    assert (job.model.levels, job.rejected.reasons.total()) == ({}, rejected)


@pytest.mark.parametrize("mark", ["", "NA", "N/A", "#N/A", "NULL", "null", "NaN", ".", "None", "\\N"])
def test_a_mark_for_missing_means_the_same_everywhere(read, mark):
    for column, cells in {"g": ["a", "b", "c"], "x": [1.5, 2, 3], "id": ["p", "q", "r"]}.items():
        job = read(table(**{"g": "aabb", "x": [1, 5]} | {column: [*cells, mark]}), "y ~ g + x + (1 | id)")
        assert (job.rejected.reasons, job.rejected.examples[0]) == (
            {"missing_field": 12},
            f"line 5: {column} is missing",
        )
        assert mark not in job.model.levels["g"]


def test_an_id_that_looks_missing_is_named_with_the_remedy(read):
    """The level b has no other rows, and was blamed."""
    content, formula = table(g="abc", item=["i1", "null", "i2"]), "y ~ g + (1 | id) + (1 | item)"
    job = read(content, formula)
    assert re.search("line 3: item is missing. 'null' in item .* --missing NA", job.rejected.cause_and_remedy())
    assert len(read(content, formula, missing=["NA"]).ids) == ROWS


def test_the_marks_for_missing_may_be_numbers(read):
    job = read(table(g=[1.5, 2, "-99.0", "", "?", 3]), missing=["NA,?", "-99"])
    assert (job.values[:3], job.rejected.reasons) == ([[1.5], [2], [3]], {"missing_field": 24})


@pytest.mark.parametrize(
    "cells",
    [
        ["male"] * 30 + ["Male", "female"] * 1 + ["female"] * 20,
        ["0", "1", "2", "3+"],
        ["1", "2", "3"] * 16 + ["tall"],
    ],
    ids=["slip", "few words", "stray word"],
)
def test_the_library_finds_the_same_factors(read, cells):
    content, learner = table(g=cells), Learner("sema", "y ~ g + (1 | id)")
    with suppress(ModelError):  # it refuses the row with the stray word
        learner.rows(pd.read_csv(io.StringIO(content), dtype={"g": str}))
    assert learner.levels == read(content).model.levels


def test_a_few_whole_numbers_stay_numbers_with_a_note(read):
    job = read(table(g=[10, 2, 3]))
    assert job.model.levels == {}
    assert "write factor(g)" in job.doubts()[0]
    job = read(table(g=[10, 2, "3.0"]), "y ~ factor(g) + (1 | id)")
    assert (job.model.spec.design.fixed.names[1:], job.doubts()) == (("factor(g)3", "factor(g)10"), [])


def test_a_level_that_no_complete_row_has_is_dropped(read):
    assert read(table(g="abc", y=[1, 2, "NA"])).model.levels == {"g": ["a", "b"]}


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y"])
def test_a_date_is_a_number_of_days(read, form):
    job = read(table(g=[(date(2024, 1, 25) + timedelta(day)).strftime(form) for day in range(12)]))
    assert job.values[:12] == [[19_747 + day] for day in range(12)]
    assert "days since 1970" in job.doubts()[0]


def test_a_date_that_could_be_read_in_two_ways_is_asked_about(read):
    content = table(g=["01/02/2024", "01/03/2024"])
    with pytest.raises(FatalError, match=r"01/02/2024.*--dates dmy"):
        read(content)
    assert [np.ptp(read(content, dates=order).values) for order in ("dmy", "mdy")] == [29, 1]


@pytest.mark.parametrize(
    ("other", "event"), [("N", "Y"), ("F", "T"), ("-1", "1"), ("1", "2"), ("alive", "dead"), ("none", "some")]
)
def test_any_two_values_make_a_binary_response(read, other, event):
    assert read(table(y=[event, other, "NA"]), "y ~ (1 | id)", "logistic").y == [1, 0, -1] * 16


def test_a_rating_finds_its_levels(read):
    def levels(content):
        job = read(content, "y ~ (1 | id)", "ordinal")
        return job.model.levels["y"], job.rejected.reasons.total(), len(job.doubts())

    assert levels(table(y=[10, 2, "1.0", 1, "?", "NA"])) == (["1", "2", "10"], 8, 0)
    assert levels(table(y=["low", "high", "mid"])) == (["high", "low", "mid"], 0, 1)
    ordered = pd.DataFrame({"id": 1, "y": pd.Categorical(["high", "low", "mid"], ["low", "mid", "high"])})
    assert levels(ordered.to_parquet()) == (["low", "mid", "high"], 0, 0)
    with pytest.raises(FatalError, match='kind = "sema"'):
        levels(table(y=range(60)))


def test_the_factor_with_the_most_levels_is_the_individual(read):
    assert read(table(shop="ab"), "y ~ (1 | shop) + (1 | id)").model.spec.id_field == "id"


def test_constants_come_from_every_row_that_has_the_value(read):
    """R computes them before it drops the incomplete rows."""
    job = read(table(g=[1, 2, 9, "NA"], y=[1, 2, "NA", 3]), "y ~ scale(g) + (1 | id)")
    assert job.found["y"]["constants"]["scale(g)"] == pytest.approx(
        {"center": 4, "scale": np.std([1, 2, 9] * 12, ddof=1)}
    )


def test_what_r_writes_and_reads_by_its_own_names(read):
    job = read('"id" "total fruits"\n"1" "p" 4\n"2" "q" 5\n', "total.fruits ~ (1 | id)")
    assert (job.ids, job.y) == (["p", "q"], [4, 5])


def test_a_row_that_repeats_an_event_is_skipped(tmp_path):
    (path := tmp_path / "a").write_text("ref,y,at\n1,1,0\n2,2,10\n1,1,20\n,3,30\n,4,40\n1,5,9000\n")
    job = Job.open(path, formula_settings("y ~ 1", time="at") | {"events": {"id_field": "ref"}})
    ((_, decoded),) = job.chunks()
    assert decoded.events["y"].rows.y.tolist() == [1, 2, 3, 4, 5]
    assert job.doubts() == ["rows that repeat an earlier event are skipped: 1"]


def test_a_total_is_not_an_individual(read):
    job = read(table() + "Total,113\n", "y ~ (1 | id)")
    assert (len(job.ids), job.rejected.examples) == (ROWS, ["line 50: the row is a total"])


def test_gzip_and_parquet_give_the_rows_of_the_csv_file(read):
    content = table(
        g=["b", "a", "NA"], x=[0.25, 7, 3, "", 1e-9], day=["2024-01-25", "2024-02-01"], flag=[True, True, False]
    )
    frame, formula = pd.read_csv(io.StringIO(content), parse_dates=["day"]), "y ~ g + x + day + flag + (1 | id)"
    lines = "".join(
        json.dumps(row) + "\n" for row in json.loads(pd.read_csv(io.StringIO(content)).to_json(orient="records"))
    )
    plain = read(content, formula)
    assert len(plain.ids) == 26
    for other in (gzip.compress(content.encode()), gzip.compress(lines.encode()), frame.to_parquet(row_group_size=7)):
        job = read(other, formula)
        assert (job.ids, job.values, job.y, job.model.levels) == (plain.ids, plain.values, plain.y, plain.model.levels)


def test_parquet_keeps_its_types(read):
    columns = {"g": pd.Categorical(["lo", "hi"] * 3, ["lo", "mid", "hi"]), "zip": ["01", "02", "10"] * 2}
    frame = pd.DataFrame({"id": [7.0, 8, 9] * 2, "y": range(6), "of": [{"x": 1.5}, {"x": 2.5}] * 3, **columns})
    job = read(frame.to_parquet(), "y ~ g + zip + of.x + (1 | id)")
    assert job.model.levels == {"g": ["lo", "hi"], "zip": ["01", "02", "10"]}
    assert (job.ids[:2], job.values[:2]) == (["7", "8"], [[0, 0, 1.5], [1, 1, 2.5]])


def test_sparks_times_do_not_wrap_round(tmp_path):
    times = pa.array([datetime(2024, 1, 1), datetime(9999, 12, 31)])
    pq.write_table(
        pa.table({"id": [1, 2], "y": [1, 2], "g": times}), tmp_path / "a", use_deprecated_int96_timestamps=True
    )
    assert outcome(tmp_path / "a", "y ~ g + (1 | id)").values == [[19_723], [2_932_896]]


def test_a_partitioned_folder_is_one_table(tmp_path):
    for day, arm in ((10, "a%2Fb"), (2, "c"), (3, "__HIVE_DEFAULT_PARTITION__")):
        (folder := tmp_path / f"day={day}" / f"arm={arm}").mkdir(parents=True)
        pq.write_table(pa.table({"id": [1, 2], "y": [day, 0]}), folder / "part-0.snappy.parquet")
    (tmp_path / "_SUCCESS").touch()
    job = outcome(tmp_path, "y ~ day + arm + (1 | id)")
    assert (job.y, job.values[::2], job.model.levels) == ([2, 0, 10, 0], [[2, 1], [10, 0]], {"arm": ["a/b", "c"]})
    assert job.rejected.examples == ["row 3: arm is missing", "row 4: arm is missing"]
    (tmp_path / "notes.txt").touch()
    with pytest.raises(FatalError, match=r"notes\.txt is none"):
        outcome(tmp_path, "y ~ 1")
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(FatalError, match="Delta"):
        outcome(tmp_path, "y ~ 1")


def test_a_time_with_its_own_zone_gets_a_note(read):
    frame = pd.DataFrame(
        {"id": 1, "y": [1, 2], "at": pd.date_range("2024-01-01", periods=2, freq="h", tz="Asia/Tokyo")}
    )
    for content in (frame.to_parquet(), frame.to_csv()):
        assert "set time_zone" in read(content, "y ~ hour(at) + (1 | id)").doubts()[0]
    assert read(frame.assign(at=frame["at"].dt.tz_convert("UTC")).to_csv(), "y ~ hour(at) + (1 | id)").doubts() == []


def test_a_struct_is_passed_through_whole(tmp_path):
    pq.write_table(pa.table({"y": [1, 2], "of": [{"x": 1.5, "tags": ["a"]}, {"x": 2.5}]}), path := tmp_path / "a")
    job = Job.open(path, formula_settings("y ~ of.x", passthrough=["of", "lacking"]))
    ((_, decoded),) = job.chunks()
    assert json.loads(decoded.events["y"].passthrough[0]) == {"of": {"x": 1.5, "tags": ["a"]}}
    assert "no column 'lacking'" in job.doubts()[0]


@pytest.mark.parametrize(
    "content", ["x" * 300, "id,y\n1,2\n" * 40 + "x" * 300, '{"y": "' + "x" * 300, "id,y\n" + '"\n",' * 300]
)
def test_a_row_has_a_limit(read, monkeypatch, content):
    monkeypatch.setattr("semastream.files.text.MAX_LINE", 200)
    for module in (tables, json_lines):
        monkeypatch.setattr(module, "BLOCK_SIZE", 50)
    with pytest.raises(FatalError, match="a row of over 200 characters"):
        read(gzip.compress(content.encode()), "y ~ (1 | id)")


@pytest.mark.parametrize("pack", [gzip.compress, lambda text: pd.read_csv(io.BytesIO(text)).to_parquet()])
def test_a_file_that_is_cut_short_is_refused(read, pack):
    with pytest.raises(FatalError, match="damaged or cut short"):
        read(pack(table(g="ab").encode())[:-20])


def test_what_comes_late_in_a_large_file_still_counts(read, monkeypatch):
    monkeypatch.setattr(tables, "BLOCK_SIZE", 8000)
    job = read(table(g=[0, 1] * 1500 + ["2+"] * 3, x=[*np.arange(3002) / 7, "soon"]), "y ~ g + x + (1 | id)")
    assert (job.model.levels, job.rejected.examples) == (
        {"g": ["0", "1", "2+"]},
        ["line 3004: x is 'soon', not a number"],
    )


def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "BLOCK_SIZE", 20_000)
    peaks = []
    for rows in (5000, 5000, 50_000):
        (path := tmp_path / "data.csv").write_text(table(g="abc", x=np.arange(rows) / 7))
        tracemalloc.start()
        assert Job.open(path, formula_settings("y ~ g + x + (1 | id)")).check_rows() == rows
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


NUMBERS = st.sampled_from(
    ["1", "2.5", " 3 ", "-4e2", "+5", ".5", "", "NA", "nan", "inf", "1_0", "0x10", '"6"', '"1,234"', "x"]
)
WORDS = st.sampled_from(["a", " a", '"b"', ' "b"', '"c,d"', '"e""f"', '"g\nh"', 'i"j', "é", "NULL", '""'])
LINES = st.builds("{},{},{}".format, WORDS, NUMBERS, WORDS) | st.sampled_from(
    ["", ",,", "id,y,g", "a,1", "a,1,a,", "a,1,a,1"]
)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.lists(LINES, max_size=25), st.sampled_from(["\n", "\r\n", "\r"]), st.integers(5, 60))
def test_pyarrow_reads_blocks_as_the_csv_module_reads_the_whole(tmp_path_factory, lines, end, block):
    path = tmp_path_factory.mktemp("blocks") / "data.csv"
    path.write_bytes(end.join(["id,y,g", "a,1.5,a", "b,2,b", *lines, ""]).encode())
    whole = outcome(path, "y ~ g + (1 | id)")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tables, "BLOCK_SIZE", block)
        cut = outcome(path, "y ~ g + (1 | id)")
    for part in ("ids", "lines", "values", "y", "rejected"):
        assert getattr(cut, part) == getattr(whole, part)
