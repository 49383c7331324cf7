import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest

import shifr
from shifr.experiments.tables import read_table, sheet

ROWS = [[1.5, -2.0, 10.0], [2500.25, 0.125, 20.0], [3.0, 1e-3, 30.5], [4.0, 7.0, 40.0]]
CLEAN = "a,Größe,y\n1.5,-2,10\n2500.25,0.125,20\n3,1e-3,30.5\n4,7,40\n"
BODY = CLEAN.partition("\n")[2]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

FORMS = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman")
    },
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "    "),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("2500", "2.500"),
    "quoted": "\n".join(",".join(f'"{cell}"' for cell in line.split(",")) for line in CLEAN.split()),
    "declared": "sep=;\n" + GERMAN,
    "titles": "Survey, 2024\nExported by the lab on 3 May\n\n" + CLEAN,
    "padded title": "Survey 2024,,\n,,\n" + CLEAN + ",,\nSource: the lab,,\n",
    "blank rows": CLEAN.replace("\n", "\n\n"),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "units": CLEAN.replace("y\n", "y\nm,kg,s\n"),
    "repeated units": CLEAN.replace("y\n", "y\nstone,stone,hands\n"),
    "no units": CLEAN.replace("y\n", "y\n-,-,-\n"),
    "groups": "inputs,inputs,output\n" + CLEAN,
    "comma and space": CLEAN.replace(",", ", "),
    **{
        f"labels under {name!r}": f"{name},a,Größe,y\n"
        + "".join(f"{label},{line}\n" for label, line in zip(labels, BODY.split(), strict=True))
        for name, labels in [("", "7203"), ("Unnamed: 0", "0101"), ("...1", "wxyz"), ('""', [3, 3.1, 1, 3.2])]
    },
    "r with gaps": '"a" "Größe" "y"\n'
    + "".join(f'"{k}" {line.replace(",", " ")}\n' for k, line in zip("9247", BODY.split(), strict=True)),
    "comments": "# " + CLEAN.replace("20\n", "20\n# checked, 2 times\n"),
    "minus signs": CLEAN.replace("-2", "−2"),
    "pandas index": ",a,Größe,y\n" + "".join(f"{k},{line}\n" for k, line in enumerate(BODY.split())),
    "r": '"a" "Größe" "y"\n' + "".join(f'"{k}" {line.replace(",", " ")}\n' for k, line in enumerate(BODY.split(), 1)),
    "arff": "% note\n@RELATION r\n@attribute a real\n@attribute 'Größe' real\n@attribute y real\n@DATA\n" + BODY,
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.fixture
def read(tmp_path):
    def read(contents, *arguments, **options):
        (tmp_path / "table").write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return read_table(tmp_path / "table", *arguments, **options)

    return read


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_numbers(read, form):
    table = read(FORMS[form])
    assert np.c_[table.x, table.y].tolist() == ROWS
    assert (table.names[0], table.target) == ("a", "y")
    assert read(FORMS[form], "GRÖSSE").y.tolist() == [row[1] for row in ROWS]


@pytest.mark.parametrize("text", [BODY, "My data\n" + BODY, BODY.replace(",", " ").replace(".", ",")])
def test_no_header(read, text):
    table = read(text, 1)
    assert np.c_[table.y, table.x].tolist() == ROWS


def test_libsvm_is_sparse_and_its_label_is_the_target(read):
    table = read("1.5 1:2 3:4\n-2 2:5 # note\n")
    assert table.x.tolist() == [[2, 0, 4], [0, 5, 0]] and table.y.tolist() == [1.5, -2]


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    for row in [["A title"], [], [None, "a", "b", "y"], *([None, *row] for row in ROWS)]:
        book.active.append(row)
    book.save(path)
    assert read_table(path).y.tolist() == [row[2] for row in ROWS]
    book.copy_worksheet(book.active)["C5"] = "n/a"
    book.save(path)
    with pytest.raises(shifr.ShifrError, match="--sheet"):
        read_table(path)
    with pytest.raises(shifr.ShifrError, match=r"row 5, column 3 \(b\): the value is missing"):
        read_table(path, sheet="sheet copy")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CLEAN.replace("0.125", ""), r"row 3, column 2 \(Größe\): the value is missing"),
        (CLEAN.replace("1.5", "NA"), "row 2, column 1"),
        (CLEAN.replace("1.5,-2,10", "?,?,?"), "row 2, column 1"),
        (BODY.replace("1.5", "abc"), "row 1, column 1: 'abc'"),
        (CLEAN.replace(",40", ""), "row 5, column 3"),
        (CLEAN.replace(",20", ",20,5"), "row 3, column 4"),
        (CLEAN.replace("30.5", "inf"), "row 4, column 3"),
        (CLEAN + "Total,1,2\n", "row 6, column 1"),
        (CLEAN + CLEAN, "row 6, column 1"),
        (GERMAN.replace("30,5", "30.5"), "row 4, column 3.*decimal mark"),
        ("a;b\n1,234;2\n5,678;3\n", "row 2, column 1.*may mean 1234 or 1.234"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "row 1 names 2 columns"),
        ("a,b,y\n1,2,\n3,4,\n", "row 2, column 3"),
        ("0,1,2\n" + "1.5,2.5,3.5\n" * 3, "--header"),
        ("1 1:2 1:3\n2 1:4\n", "row 1, entry 2"),
        (CLEAN.replace("1.5,-2,10", "1.5,-2,n.d.\nn.d.,n.d.,n.d."), "row 2, column 3.*--drop-missing"),
        (CLEAN.replace("1.5,-2,10", "1.5,-2,?\nlost,lost,lost"), "row 2, column 3"),
        ("a b\n9 1.5 2\n2 2.5 3\n4 3.5 1\n", "one column too few"),
        ("land,2019,2020\nA,1.5,2\nB,2.5,3\n", "--header"),
        ("", "no rows"),
        ("a,b\n1,2\n", "needs 2"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "binary"),
        (b"PK\x03\x04 torn", "damaged"),
    ],
)
def test_nothing_is_misread_in_silence(read, text, words):
    with pytest.raises(shifr.ShifrError, match=words):
        read(text)


def test_options_settle_an_ambiguity(read):
    assert read("a;b\n1,234;2\n5,678;3\n", decimal=",").x[0, 0] == 1.234
    assert len(read("0,1,2\n" + "1.5,2.5,3.5\n" * 3, header=True).y) == 3
    with pytest.raises(shifr.ShifrError, match="one of: a, Größe, y"):
        read(CLEAN, "z")


def test_a_table_past_the_limit_is_refused_before_it_is_made(read):
    with pytest.raises(shifr.ShifrError, match="limit"):
        read(f"1 1:2\n2 {sheet.CELL_LIMIT}:1\n")


def test_whole_numbers_after_a_comma_and_a_space(read):
    table = read("# of rooms, floor 2, price\n50, 1, 100\n57, 2, 113\n")
    assert (table.names, table.x.tolist()) == (["# of rooms", "floor 2"], [[50, 1], [57, 2]])


@pytest.mark.parametrize("names", [["a", "b", "y"], None])
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_the_index_of_pandas_is_no_input(tmp_path, names, suffix):
    frame, path = pd.DataFrame(ROWS, [7, 2, 0, 31], names), tmp_path / f"t.{suffix}"
    frame.to_csv(path) if suffix == "csv" else frame.to_excel(path)
    table = read_table(path)
    assert np.c_[table.x, table.y].tolist() == ROWS and table.dropped == ["column 1"]


@pytest.mark.parametrize("fault", ["#N/A", "#DIV/0!", "=A1*2"])
def test_error_cells_are_gaps(tmp_path, fault):
    def saved(rows):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(tmp_path / "t.xlsx")
        return tmp_path / "t.xlsx"

    with pytest.raises(shifr.ShifrError, match=r"row 1, column 3: the value is missing \(#"):
        read_table(saved([[*row[:2], fault] for row in ROWS]))
    assert read_table(saved([*ROWS[:2], [fault] * 3, *ROWS[2:]]), drop_missing=True).incomplete == [3]


def test_a_stray_cell_is_refused_before_the_sheet_is_filled(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(shifr.ShifrError, match="1,048,576 rows of 16,384 columns"):
        read_table(tmp_path / "t.xlsx")


BIRDS = """kind,seen,"wing, left",nest,mass
tit,2020-01-05,NA,none,NA
tit,2020-01-06,6.5,box,18
wren,2020-01-07,4.5,none,9
wren,2020-02-01,,box,10
tit,2020-02-02,7,box,19
wren,2020-02-09,5,,8
"""


def test_the_refusal_names_the_options_that_read_the_table(read):
    with pytest.raises(shifr.ShifrError, match="--categorical kind --categorical nest --drop seen --drop-missing "):
        read(BIRDS)
    table = read(BIRDS, categorical="Kind, 4", drop=["seen"], drop_missing=True)
    assert table.names == ["kind=tit", "kind=wren", "wing, left", "nest=box", "nest=none"]
    assert np.c_[table.x, table.y].tolist() == [[1, 0, 6.5, 1, 0, 18], [0, 1, 4.5, 0, 1, 9], [1, 0, 7, 1, 0, 19]]
    assert (table.incomplete, table.dropped, table.categories["kind"]) == ([2, 5, 7], ["seen"], ["tit", "wren"])


def test_a_gap_in_a_dropped_column_costs_no_row(read):
    assert read(BIRDS, drop=[2, "wing, left", "nest"], categorical=1, drop_missing=True).incomplete == [2]
    with pytest.raises(shifr.ShifrError, match="Name another with --target"):
        read(BIRDS, "kind", categorical="kind")


def test_two_spellings_of_a_category_are_noticed(read):
    with pytest.warns(shifr.ShifrWarning, match="both 'old' and 'Old.'"):
        read("kind,x,y\nold,1,2\nOld.,2,3\n", categorical="kind")
