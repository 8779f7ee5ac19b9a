"""Tables as people save them give the clean result, or say where they are unclear."""

import pytest

import jaxpen as jp

CLEAN = "name,load,stress\nnörd,100.5,25\n007,80,2.25\n"
COMMAS = "name;load;stress\nnörd;100,5;25\n007;80;2,25\n"


def read(tmp_path, content):
    path = tmp_path / "cases.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return {
        name: values.tolist() for name, values in jp.read_table(path, ["load", "stress"]).items()
    }


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(encoding)
            for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
        ),
        COMMAS,
        "sep=;\n" + COMMAS,
        COMMAS.replace(";", "\t").encode("utf-16"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\r\n,,\r\n"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("load,stress", " LOAD ,Stress"),
        CLEAN.replace("100.5", '"100,5"').replace("2.25", '"2,25"'),
        'Load, by site: the 5" bars\n\n' + CLEAN,
        "Load;;\n" + COMMAS,
        CLEAN.replace("stress\n", "stress\n,kN,N/mm\u00b2\n"),
        COMMAS.replace("stress\n", "stress\ntext;[bags];-\n"),
        CLEAN.replace("stress\n", "stress\n,-,-\n"),
        CLEAN.replace("100.5", "\uff11\uff10\uff10\uff0e\uff15"),
        CLEAN.replace("007", "name,load,stress\n007"),
    ],
)
def test_dialects(tmp_path, content):
    assert read(tmp_path, content) == {
        "name": ["nörd", "007"],
        "load": [100.5, 80],
        "stress": [25, 2.25],
    }


@pytest.mark.parametrize(
    ("content", "loads"),
    [
        ("load\n1,5\n2\n", [1.5, 2]),
        ("load;stress\n1,500;2\n", [1.5]),
        ("load,stress\n(38.125),2\n38.125-,2\n( 7 ),2\n1e-3-,2\n", [-38.125, -38.125, -7, -0.001]),
        ("load;stress\n1.234,5;2\n\u22121 000;2\n", [1234.5, -1000]),
        ('load,stress\n"1,234.5",2\n1.500,2\n1E3,2\n', [1234.5, 1.5, 1000]),
    ],
)
def test_numbers(tmp_path, content, loads):
    assert read(tmp_path, content)["load"] == loads


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("load;stress\n1.500;2\n", "row 2, column 'load': '1.500' could be 1.5 or 1500"),
        ("load\tstress\n1\t2\n1\t2,500\n", "row 3, column 'stress'.*could be"),
        ("title\n\nload,stress\n1,2\n\n3,n/a\n", "row 6, column 'stress': 'n/a' is not a number"),
        ("load,stress\nN/A,N/A\n1,2\n", "row 2, column 'load': 'N/A' is not a number"),
        ("load,stress\nhigh,low\n1,2\n", "row 2, column 'load': 'high' is not a number"),
        ("name,load,stress\na,-,-\nb,1,2\n", "row 2, column 'load': '-' is not a number"),
        ("load,stress\nkN,2\n1,2\n", "row 2, column 'load': 'kN' is not a number"),
        ("load,stress\n(-1),2\n", "row 2, column 'load'"),
        ("load,stress\n1\n", "row 2, column 'stress': the cell is empty"),
        ("load,stress\nnan,1\n", "row 2, column 'load'"),
        ("load,stress\n1,5,2,5\n", "row 2, column 3: there are more cells"),
        ("load,Load\n1,2\n", "column 2: 'Load' appears twice"),
        ('load,name\n1,"a\n2,b\n3,c\n', "row 2: a quotation mark is left open"),
        ("name,load\na,1\nTotal,1\n", "row 3, column 1: this looks like a row of totals"),
        (
            "name,load\nщиплющий,1\n".encode("cp1251"),
            "row 2 is neither UTF-8 nor Western.*--encoding",
        ),
        ("load,stress\n", "no rows"),
        ("1,2\n3,4\n", "no header row"),
        ("", "no header row"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_unclear_tables_name_the_place(tmp_path, content, words):
    with pytest.raises(ValueError, match=words):
        read(tmp_path, content)
