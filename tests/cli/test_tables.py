"""Draws in CSV, as R, Julia, pandas and spreadsheets write it."""

import numpy as np
import pytest

import regcvx as rc
from regcvx.cli import main
from regcvx.cli.tables import read_table

FORMS = {
    "bare": "0.5,0\n1,-2e-3\n0,4\n",
    "R": '"","V1","V2"\n"1",0.5,0\n"2",1,-0.002\n"3",0,4\n',
    "R, csv2": '"";"V1";"V2"\r\n"1";0,5;0\r\n"2";1;-0,002\r\n"3";0;4\r\n',
    "R, write.table": '"V1" "V2"\n"1" 0.5 0\n"2" 1 -0.002\n"3" 0 4\n',
    "Julia": "0.5\t0.0\n1.0\t-0.002\n0.0\t4.0\n",
    "pandas": ",0,1\n0,0.5,0\n1,1,-0.002\n2,0,4\n",
    "pandas, no index": "0,1\n0.5,0\n1,-0.002\n0,4\n",
    "row names": "a,0.5,0\nb,1,-0.002\nc,0,4\n",
    "counted rows": "1,0.5,0\n2,1,-0.002\n3,0,4\n",
    "spreadsheet": "\ufeffMy draws;;\n;;\nx;y;\n0,5;0;\n1;-0,002;\n0;4;\n;;\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_numbers(form, tmp_path):
    (path := tmp_path / "draws.csv").write_bytes(FORMS[form].encode())
    assert read_table(path, 2, False).tolist() == [[0.5, 0], [1, -0.002], [0, 4]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,5,1\n1,2\n", "line 2 has 2 fields"),
        ("0,5;1.5\n1;2\n", "decimal mark is ambiguous"),
        ("1,234;1\n5;2\n", "thousands"),
        ("lp,x,y\n-3.5,1,2\n-4.5,2,3\n0.1,2,2\n", "which columns"),
        ("0.5,NA\n1,2\n", "line 1 has 'NA'"),
        ("1,0.5\n2,0.7\n3,0.1\n", "counts the rows"),
        ("x,y\n", "no numbers"),
        ("x,y\n1,2.5\n#DIV/0!,3\n4,5\n", "line 3 has '#DIV/0!'"),
    ],
)
def test_what_is_ambiguous_is_named(text, cause, tmp_path):
    (path := tmp_path / "draws.csv").write_text(text)
    with pytest.raises(rc.FileFormatError, match=cause):
        read_table(path, 2, False)


def test_compare_reads_csv(tmp_path):
    x = rc.testproblems.catalogue()["two-entries"].sample(200, seed=1, solver="active-set").x
    for factor, code in ((1, 0), (3, 1)):
        np.savetxt(path := tmp_path / "draws.csv", factor * x, delimiter=",", header="a,b")
        assert main(["compare", "two-entries", str(path)]) == code
