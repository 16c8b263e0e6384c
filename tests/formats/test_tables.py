"""Numbers, data sets and instance lists, as people type them."""

import gzip
import zipfile

import numpy as np
import pytest

from kan_pwa_plugin import InputError
from kan_pwa_plugin.formats.data import arrays
from kan_pwa_plugin.formats.data.arrays import read_array, read_data_set, read_vector
from kan_pwa_plugin.formats.data.instances import Instance, locate, read_instances
from kan_pwa_plugin.formats.data.text import MEBIBYTE, read_text

CLEAN = "-1.5,0.25\n0.001,2\n"
PACKED = gzip.compress(CLEAN.encode(), mtime=0)


@pytest.fixture
def file(tmp_path):
    def write(content, name="data.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        PACKED,
        ("größe,höhe\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        "Export of 2024-01-02\n\nx0,x1\n-1.5,0.25\n,\n\n0.001,2,\n",
        "-1,5;0,25\n1E-03;2\n",
        "sep=;\na;b\n-1,5;0,25\n0,001;2\n",
        "-1,5\t0,25\n0,001\t2\n",
        '"-1,5","0,25"\n"0,001","2"',
        "  −1.5   +.25\n1e-3 2.\n",
        "# a comment; with, marks\n-1.5, 0.25  # first\n0.001, 2\n// the end\n",
        ",0,1\n0,-1.5,0.25\n1,0.001,2\n",
        "[[-1.5, 0.25],\n [0.001, 2]]",
    ],
)
def test_every_spelling_gives_the_same_numbers(file, content):
    assert read_array(file(content)).tolist() == [[-1.5, 0.25], [0.001, 2]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2\n3,oops\n", "line 2: 'oops'"),
        ("1,2x\n3,4\n", "line 1: '2x'"),
        ("nan,nan\n3,4\n", "line 1: 'nan'"),
        ("#DIV/0!,1\n3,4\n", "line 1: '#DIV/0!'"),
        ("1,,2\n3,4,5\n", "line 1: a cell is empty"),
        ("1,2\n\n3\n", "line 3: there are 1 numbers"),
        ("1_0,2\n", "line 1"),
        ("1e999,2\n", "line 1"),
        ("1,5;2\n3.5;4\n", "line 2.*decimal marks"),
        ("1.234;2\n", "line 1.*thousands"),
        ("1,234\t2\n", "line 1.*thousands"),
        ("0,1\n0.5,0.25\n", "line 1.*header or data"),
        ("a,b,label\n0.5,1,\n", "line 1.*names 3 columns"),
        ("x1,x0\n0.5,1\n", "line 1.*by position"),
        ("low\nabout -0.5\n1\n", "line 2"),
        ("a,b\n", "no row of numbers below"),
        ("\n\n", "empty"),
        (b"\x01\x00\x02\x03\x04\x05\x06\x07", "not a text file"),
        (PACKED[:-9], "gzip"),
    ],
)
def test_faults_and_ambiguities_are_named(file, content, message):
    with pytest.raises(InputError, match=message):
        read_array(file(content))


def test_vectors(file):
    for typed in ("-1,2.5", "[-1, 2.5]", "-1;2,5", "-1 25e-1", str(file("low\n-1\n2.5\n"))):
        assert read_vector("--lower", typed, (2,)).tolist() == [-1, 2.5]
    assert read_vector("--lower", "0.5", (1, 3)).tolist() == [0.5] * 3
    assert read_vector("--lower", str(file("1,2\n3,4\n")), (1, 2, 2)).tolist() == [1, 2, 3, 4]
    for typed, message in (("1,2,3", "3 values"), ("nan", "no file"), (str(file("0,5\n1,5\n")), "decimal commas")):
        with pytest.raises(InputError, match=message):
            read_vector("--lower", typed, (2,))


def test_a_comma_that_may_be_decimal(file):
    with pytest.raises(InputError, match="one number or two"):
        read_vector("--radius", "0,05", (2,))
    with pytest.raises(InputError, match="decimal commas"):
        read_data_set(file("0,25\n0,75\n"), 1, 2)
    assert read_vector("--radius", str(file("0,5;\n2;\n")), (2,)).tolist() == [0.5, 2]


def test_data_sets(file, tmp_path):
    x, y = np.array([[0.5, 1.5], [2.5, 0.25]]), np.array([1, 0])
    np.savez_compressed(tmp_path / "named.npz", X=x.astype("float32"), y=y)
    np.save(tmp_path / "joined.npy", np.column_stack([x, y]))
    texts = ["0.5,1.5,1\n2.5,0.25,0", "1,0.5,1.5\n0,2.5,0.25", "a,Label,b\n0.5,1,1.5\n2.5,0,0.25"]
    texts.append("0,1,label\n0.5,1.5,1\n2.5,0.25,0")
    for path in [tmp_path / "named.npz", tmp_path / "joined.npy", *(file(t, str(i)) for i, t in enumerate(texts))]:
        data = read_data_set(path, 2, 2)
        assert (data.samples.tolist(), data.labels.tolist()) == (x.tolist(), y.tolist())
    assert read_data_set(file(CLEAN), 2, 2).labels is None
    doubtful = file("1,0.5,0\n0,0.5,1\n")
    assert read_data_set(doubtful, 2, 2, "last").labels.tolist() == [0, 1]
    with pytest.raises(InputError, match="both"):
        read_data_set(doubtful, 2, 2)
    with pytest.raises(InputError, match="line 3: the label 7"):
        read_data_set(file("a,b,label\n1,2,0\n1,2,7\n"), 2, 2)
    with pytest.raises(InputError, match="must have 3 columns"):
        read_data_set(file("a,label\n0.5,0\n"), 2, 2)


def test_binary_files_hold_only_plain_numbers(file, tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}, 1], dtype=object))
    np.save(tmp_path / "nan.npy", [1, np.nan])
    np.save(tmp_path / "words.npy", ["1"])
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w") as book:
        book.writestr("sheet.xml", "")
    file((tmp_path / "nan.npy").read_bytes()[:-3], "cut.npy")
    expected = {
        "objects.npy": "objects",
        "nan.npy": "NaN",
        "words.npy": "real",
        "book.xlsx": "CSV",
        "cut.npy": "damaged",
    }
    for name, message in expected.items():
        with pytest.raises(InputError, match=message):
            read_array(tmp_path / name)


def test_limits_apply_after_unpacking(file, tmp_path, monkeypatch):
    for content in (b" " * 2 * MEBIBYTE, gzip.compress(b" " * 2 * MEBIBYTE)):
        with pytest.raises(InputError, match="limit of 1 MiB"):
            read_text(file(content), MEBIBYTE)
    monkeypatch.setattr(arrays, "LARGEST", MEBIBYTE)
    np.savez_compressed(tmp_path / "zeros.npz", np.zeros(MEBIBYTE))
    with pytest.raises(InputError, match="limit of 1 MiB"):
        read_array(tmp_path / "zeros.npz")


@pytest.mark.parametrize(
    "content",
    [
        "a b.onnx,p.vnnlib,1.5\nc.onnx,q.vnnlib\n",
        "My list\r\nonnx;vnnlib;timeout\r\n\r\na b.onnx;p.vnnlib;1,5\r\nc.onnx;q.vnnlib;\r\n".encode("utf-16"),
        "\"[('f', 'a b.onnx')]\", p.vnnlib, 15e-1\n# off.onnx,p.vnnlib,1\nc.onnx,q.vnnlib",
    ],
)
def test_instance_lists(file, content):
    assert read_instances(file(content)) == [
        Instance("a b.onnx", "p.vnnlib", 1.5),
        Instance("c.onnx", "q.vnnlib", None),
    ]


def test_a_bad_row_is_kept_as_a_fault(file, tmp_path):
    bad, good = read_instances(file("a.onnx,p.vnnlib,soon\na.onnx,p.vnnlib,1\n"))
    assert "line 1: the time-out 'soon'" in bad.fault and not good.fault
    with pytest.raises(InputError, match="thousands"):
        read_instances(file("a.onnx;p.vnnlib;1.200\n"))
    with pytest.raises(InputError, match="no rows"):
        read_instances(file("model,property,timeout\n"))
    packed = file("", "p.vnnlib.gz")
    assert locate(tmp_path, ".\\p.vnnlib") == packed


ROWS = ["-0.75,0.5,0", "0.5,-0.25,1", "0.125,1.5,1"]


def named(*names, header="name,x0,x1,label"):
    return "\n".join([header, *(f"{name},{row}" for name, row in zip(names, ROWS, strict=True))]) + "\n"


@pytest.mark.parametrize(
    ("text", "skipped"),
    [
        (named("Alice", "Bobby", "Carol", header="name,x0,x1,label,remark")[:-1] + ",late", "line 1 (the header)"),
        (named("#2 valve", "% load", "// fan"), "line 1 (the header)"),
        (named("#1", "#2", "#3", header="id,x0,x1,label"), "line 1 (the header)"),
        (named("1", "2", "3", header="#,x0,x1,label"), "line 1 (the header)"),
        (named("pump # 1", "pump # 2", "pump # 3"), "line 1 (the header)"),
        (named("Total Energies", "B", "Max"), "line 1 (the header)"),
        (named("good", "average", "poor"), "line 1 (the header)"),
        (named("A", "B", "C", header="name,area,2nd_floor,label"), "line 1 (the header)"),
        (named("A", "B", "C", header="name,400,410,label"), "line 1 (the header)"),
        ("\n".join(["1st,2nd,3rd", *ROWS]), "line 1 (the header)"),
        ("\n".join(["# x0,x1,label", *ROWS, "#" + ROWS[0]]), "line 1 (the header); line 5 (a comment)"),
        (named("A", "B", "C", header="name,a,b,label\n,m,kg,"), "line 1 (the header); line 2 (text under the header)"),
        ("Samples,3\n,,\n" + named("A", "B", "C"), "line 1 (a title); line 2 (blank); line 3 (the header)"),
        *(
            (named("A", "B", "C") + last, "line 1 (the header); line 5 (a summary of other rows)")
            for last in ("Total,-0.125,1.75,2", "SUMME:,-0.125,1.75,", "All sums,-0.125,1.75,1", "Mean,-0.04,0.58,0.67")
        ),
        (
            named("A", "B", "C").replace("C,", "A Total,-0.25,0.25,1\nC,"),
            "line 1 (the header); line 4 (a summary of other rows)",
        ),
    ],
)
def test_every_line_is_a_sample_or_is_accounted_for(file, text, skipped):
    notes = []
    samples, labels, _ = read_data_set(file(text), 2, 2, tell=notes.append)
    assert (samples.tolist(), labels.tolist()) == ([[-0.75, 0.5], [0.5, -0.25], [0.125, 1.5]], [0, 1, 1])
    assert notes[0].endswith(f"read 3 of {len(text.splitlines())} lines, and skipped {skipped}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (named("A", "B", "C") + "Total,7,7,1", "line 5: the row 'Total' may be a summary"),
        (named("A", "B", "C") + "Razem,-0.125,1.75,1", "line 5: this row is the sum"),
        (named("Alice,,,\nA", "B", "C"), "line 2: a cell is empty"),
        (named("Alice,0.5\nA", "B", "C"), "line 2: a cell is empty"),
        (named("Alice,?,?,?\nA", "B", "C"), "line 2: '\\?'"),
        (named("A", "#2,0.5,oops,1\nB", "C"), "line 3: 'oops'"),
    ],
)
def test_a_line_that_may_be_a_sample_is_not_dropped(file, text, message):
    with pytest.raises(InputError, match=message):
        read_data_set(file(text), 2, 2)


def test_a_list_accounts_for_its_lines(file):
    notes, _ = [], file("", "#1.onnx")
    found = read_instances(file("model,property\n#1.onnx,p.vnnlib\n#2.onnx,p.vnnlib\n"), notes.append)
    assert [row.model for row in found] == ["#1.onnx"]
    assert notes[0].endswith("read 1 of 3 lines, and skipped line 1 (a title or a header); line 3 (a comment)")
