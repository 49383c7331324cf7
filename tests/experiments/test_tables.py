import gzip

import numpy as np
import openpyxl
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
