"""Draws in CSV, as R, Julia, pandas and spreadsheets write it."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat, savemat

import regcvx as rc
from regcvx.cli import main
from regcvx.cli.draws import read_files
from regcvx.cli.tables import read_table
from regcvx.inputs.entries import Wanted
from validation.samplers.gibbs_peer import Variant, sample


def read(path, shape=(2,), variable=None, draws_last=False):
    return read_table(path, Wanted(shape, None, variable), draws_last)[0]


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
    "reversed names": "x[2],x[1]\n0,0.5\n-0.002,1\n4,0\n",
    "a row of units": "x[2],x[1]\nm,s\n0,0.5\n-0.002,1\n4,0\n",
    "names in a comment": "# x.2,x.1\n0,0.5\n-0.002,1\n4,0\n",
    "Fortran": "  5.0D-01   0.0D+00 \n  0.1d1  -2.0D-03\n  0.0-100   4.0+000\n",
    "remarks": 'a,note,b\n0.5,"fine, I think",0\n1,"two\nlines",-0.002\n0,ok; done,4\n',
    "remarks, no header": "0.5,0,fine\n1,-0.002,\n0,4,ok; done\n",
    "empty remarks": "a,b,note\n0.5,0,\n1,-0.002,\n0,4,\n",
    "pandas, with more": ",0,1,lp__\n0,0.5,0,-1.5\n1,1,-0.002,-2\n2,0,4,-3\n",
    "remarks with other delimiters": "0.5,0,a; b|c\n1,-0.002,a; b|c\n0,4,a; b|c\n",
    "padded indices": "x(  2) x(  1)\n0 0.5\n-0.002 1\n4 0\n",
    "sizes of steps": "step,a,b\n0.3,0.5,0\n0.1,1,-0.002\n0.2,0,4\n",
    "a sample's name": "sample,iter,a,b\nrock,9,0.5,0\nrock,9,1,-0.002\nrock,9,0,4\n",
    "entries with our names": "strength,step\n0.5,0\n1,-0.002\n0,4\n",
    "steps that count down": "iter,a,b\n-2,9,9\n-1,9,9\n0,0.5,0\n1,1,-0.002\n2,0,4\n",
    "tuning": "tune,a,b\nTrue,9,9\nFalse,0.5,0\nFalse,1,-0.002\nFalse,0,4\n",
    "phases": "a,b,phase\n9,9,Adaptation\n9,9,warm up\n0.5,0,main\n1,-0.002,main\n0,4,main\n",
    "shuffled steps": "iter,V1,V2\n30,0,4\n10,0.5,0\n20,1,-0.002\n",
    "marked warm-up": "warmup,x_0,x_1\nTRUE,9,9\nFALSE,0.5,0\nFALSE,1,-0.002\nFALSE,0,4\n",
    "CmdStan": "# save_warmup = true\nlp__,energy__,x.1,x.2,tau\n-7,8,9,9,1\n"
    "# Adaptation terminated\n# 1, 1\n-1,2,0.5,0,1\n-1,inf,1,-0.002,1\n-1,2,0,4,1\n# Elapsed\n",
    "CmdStan, not adapting": "#  num_warmup = 3 (Default)\n#  save_warmup = 1\n#  thin = 2\n"
    "lp__,x.1,x.2\n1,9,9\n1,9,9\n1,0.5,0\n1,1,-0.002\n1,0,4\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_numbers(form, tmp_path):
    (path := tmp_path / "draws.csv").write_bytes(FORMS[form].encode())
    assert read(path)[0]["x"].tolist() == [[0.5, 0], [1, -0.002], [0, 4]]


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
        ("u.1,u.2,v.1,v.2\n0.5,1,2,3\n", "u and v each have 2 entries.*--variable"),
        ("x.1,x.3\n0.5,1\n", "gaps"),
        ("x.2,x.3\n0.5,1\n", "gaps"),
        ("x.1,x[1]\n0.5,1\n", "more than once"),
        ("x.1,x.2,x.3\n0.5,1,2\n", r"shape \(3,\)"),
        ("x.1,x.2,x.3\n0.5,1\n", "header has 3 names"),
        ("draw,a,b\n1,0.5,1\n1,0.2,3\n2,0.1,3\n", "no column called chain"),
        ("note,a,b\nfine,0.5,1\n#2 is odd,0.2,3\n", "line 3 begins with #"),
        ("0.5 1\n0.5D+00-0.2D+00\n", "need a space"),
        ("warmup,a,b\nsoon,0.5,1\n", "true or false"),
        ("a,b,.log_weight\n0.5,1,2\n", "weighted"),
        ('a,b,c\n0.5,1,"open\n0.2,1,shut\n', "never closed"),
    ],
)
def test_what_is_ambiguous_is_named(text, cause, tmp_path):
    (path := tmp_path / "draws.csv").write_text(text)
    with pytest.raises(rc.FileFormatError, match=cause):
        read(path)


def test_compare_reads_csv(tmp_path):
    x = rc.testproblems.catalogue()["two-entries"].sample(200, seed=1, solver="active-set").x
    for factor, code in ((1, 0), (3, 1)):
        np.savetxt(path := tmp_path / "draws.csv", factor * x, delimiter=",", header="a,b")
        assert main(["compare", "two-entries", str(path)]) == code


@pytest.mark.parametrize(
    "name", ["x.{}.{}", "x[{},{}]", '"x[{}, {}]"', "x_{}_{}", "x.{}.{}.", "x{}_{}", "r{}c{}"]
)
@pytest.mark.parametrize("first", [0, 1])
def test_an_images_pixels_are_placed_by_their_indices(name, first, tmp_path):
    cells = {name.format(i + first, j + first): 100 * i + j for i, j in np.ndindex(11, 3)}
    names = sorted(cells)
    (path := tmp_path / "draws.csv").write_text(
        f"{','.join(names)}\n{','.join(str(cells[key]) for key in names)}\n"
    )
    assert np.array_equal(read(path, (11, 3))[0]["x"][0], 100 * np.arange(11)[:, None] + range(3))
    with pytest.raises(rc.FileFormatError, match=r"shape \(11, 3\), and a draw has the shape"):
        read(path, (3, 11))


def test_numbered_columns_that_are_sorted_as_text(tmp_path):
    frame = pd.DataFrame([np.arange(12) + 0.5]).rename(columns=str).sort_index(axis=1)
    frame.to_csv(path := tmp_path / "draws.csv", index=False)
    assert read(path, (12,))[0]["x"].tolist() == [list(np.arange(12) + 0.5)]


def test_later_files_are_read_by_the_first_ones_names(tmp_path):
    model, paths = (
        rc.testproblems.catalogue()["two-entries"],
        [tmp_path / "a.csv", tmp_path / "b.csv"],
    )
    paths[0].write_text("height,width\n0.5,2\n")
    paths[1].write_text("width,height\n3,1.5\n")
    assert read_files(paths, model, None, False, False)[0]["x"].tolist() == [[[0.5, 2]], [[1.5, 3]]]
    paths[1].write_text("width,hieght\n3,1.5\n")
    with pytest.raises(rc.FileFormatError, match="no column for height"):
        read_files(paths, model, None, False, False)


def test_a_files_other_variables_matter_only_to_a_hierarchy(tmp_path):
    model, path = rc.testproblems.catalogue()["two-entries"], tmp_path / "draws.npz"
    x, each = np.ones((30, 2)), np.linspace(1, 2, 30)
    np.savez(path, x=x, noise_precision=[1, 2], gamma=each, b=[0.5, 2], title="mine")
    assert set(read_files([path], model, None, False, False)[0]) == {"x"}
    assert set(read_files([path], model, None, False, True)[0]) == {"x", "noise_precision", "gamma"}


def test_chains_variables_and_rows_that_are_entries(tmp_path):
    path = tmp_path / "draws.csv"
    path.write_text(
        '"","u[1]","u[2]","v[1]","v[2]",".chain",".iteration",".draw"\n'
        '"1",0,0,1,2,1,1,1\n"2",0,0,5,6,2,1,3\n"3",0,0,3,4,1,2,2\n"4",0,0,7,8,2,2,4\n'
    )
    chains = read(path, variable="v")
    assert [chain["x"].tolist() for chain in chains] == [[[1, 2], [3, 4]], [[5, 6], [7, 8]]]
    path.write_text("x.2,0.5,1,2\nstrength,7,8,9\nx.1,3,4,5\n")
    (chain,) = read(path, draws_last=True)
    assert chain["x"].tolist() == [[3, 0.5], [4, 1], [5, 2]]
    assert chain["strength"].tolist() == [7, 8, 9]


@pytest.mark.parametrize("name", ["x.{}", "x[{}]", "x{}", "x_{}"])
def test_columns_sorted_as_text_in_several_files(name, tmp_path, capsys):
    """A right sampler fails with chance 0.01."""
    x = rc.testproblems.catalogue()["lasso"].sample(200, seed=1, solver="active-set").x
    frame = pd.DataFrame(x, columns=[name.format(k) for k in range(1, 61)]).sort_index(axis=1)
    paths = [str(tmp_path / f"chain-{k}.csv") for k in range(2)]
    for path, rows in zip(paths, (slice(98), slice(98, None)), strict=True):
        frame[rows].assign(lp__=-1.5, remark="fine").to_csv(path, index=False)
    assert main(["compare", "lasso", *paths]) == 0
    said = capsys.readouterr().out
    assert f"x from {name.format(1)}, {name.format(2)}," in said and "lp__, remark" in said
    assert "2 files hold 2 chains" in said and "cut to its last 98" in said


def test_a_hierarchical_problem_is_exported_and_compared(tmp_path, capsys):
    """A right sampler fails with chance 0.01."""
    assert main(["export", "hierarchical-tv", str(tmp_path / "problem.mat")]) == 0
    problem = loadmat(tmp_path / "problem.mat", squeeze_me=True)
    assert (problem["strength_shape"], problem["noise_precision_rate"]) == (1, 1e-4)
    assert "Draw strength from Gamma(k + strength_shape" in str(problem["formula"])
    paths = [str(tmp_path / name) for name in ("first.mat", "second.csv")]
    for variant, code in ((Variant(x_last=True), 0), (Variant(count_entries=True), 1)):
        first, second = (sample("hierarchical-tv", 100, k, variant, 20) for k in range(2))
        savemat(paths[0], first)
        pd.DataFrame(second.pop("x")).add_prefix("x").assign(**second).to_csv(paths[1])
        assert main(["compare", "hierarchical-tv", *paths]) == code
        assert ("At fault: strength" in capsys.readouterr().out) == code
