"""Tables of spectra, as spreadsheets, instruments and scripts save them."""

import csv

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import napari_lowrank as lr

VALUES = np.random.default_rng(0).normal(5, 9, (4, 6)).round(4)
WAVELENGTHS = [400.5, 410, 420, 430, 440, 450]
NAMES = ["Blüte 1", "leaf, dry", "x; y", "4b"]
FRAME = pd.DataFrame(VALUES, pd.Index(NAMES, name="sample"), WAVELENGTHS)

pytestmark = pytest.mark.filterwarnings("error::napari_lowrank.DenoiseWarning")


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "a.csv").write_bytes(text.encode(encoding))
        return lr.read(tmp_path / "a.csv")

    return read


@pytest.mark.parametrize("in_columns", [False, True])
@pytest.mark.parametrize(
    ("sep", "decimal", "encoding"),
    [
        (",", ".", "utf-8-sig"),
        (";", ",", "cp1252"),
        ("\t", ",", "utf-16"),
        (" ", ".", "utf-16-le"),
        (",", ",", "utf-8"),
        ("|", ".", "utf-8"),
    ],
)
def test_a_table_is_read_and_written_as_it_lies(read, tmp_path, in_columns, sep, decimal, encoding):
    frame = FRAME.T.rename_axis("nm") if in_columns else FRAME
    text = frame.to_csv(sep=sep, decimal=decimal)
    scene = read(f"Run 7{sep * 4}\nExposure{sep}10\n\n{text}{sep * 4}\nEnd\n", encoding)
    assert_array_equal(scene.data, frame)
    assert scene.metadata["axis_labels"] == (["band", "n"] if in_columns else ["n", "band"])
    assert (scene.metadata["wavelengths"], scene.metadata["sample_names"]) == (WAVELENGTHS, NAMES)
    lr.write(tmp_path / "b.csv", scene)
    assert lr.read(tmp_path / "b.csv").metadata == scene.metadata
    written = pd.read_csv(tmp_path / "b.csv", sep=sep, decimal=decimal, index_col=0)
    assert_array_equal(written, frame)
    assert list(written.columns if in_columns else written.index) == NAMES


@pytest.mark.parametrize(
    ("frame", "options", "labels", "wavelengths"),
    [
        (FRAME, {"index": False}, "n band", WAVELENGTHS),
        (FRAME, {"header": False}, "n band", None),
        (FRAME, {"index_label": False}, "n band", WAVELENGTHS),
        (FRAME.reset_index(drop=True), {}, "n band", WAVELENGTHS),
        (FRAME.set_axis([17, 3, 25, 9]), {"index_label": "no."}, "n band", WAVELENGTHS),
        (FRAME.add_suffix(" nm"), {}, "n band", WAVELENGTHS),
        (FRAME.add_prefix("X"), {"index": False}, "n band", WAVELENGTHS),
        (FRAME.set_axis(list("abcdef"), axis=1), {}, "n band", None),
        (FRAME.T, {"header": False}, "band n", WAVELENGTHS),
        (FRAME.reset_index(drop=True).T, {}, "band n", WAVELENGTHS),
        (FRAME.T.reset_index(drop=True), {"index_label": "channel"}, "band n", list(range(6))),
        (FRAME.T[::-1], {}, "band n", WAVELENGTHS[::-1]),
        (FRAME, {"index": False, "header": False}, "", None),
    ],
)
def test_layouts(read, tmp_path, frame, options, labels, wavelengths):
    lr.write(tmp_path / "b.tsv", scene := read(frame.to_csv(**options)))
    for table in (scene, lr.read(tmp_path / "b.tsv")):
        assert_array_equal(table.data, frame)
        assert table.metadata.get("axis_labels", []) == labels.split()
        assert table.metadata.get("wavelengths") == wavelengths


def test_columns_that_describe_the_samples_are_kept_apart(read, tmp_path):
    with pytest.warns(lr.DenoiseWarning, match="'octane'.* not headed by a wavelength"):
        scene = read(FRAME.assign(octane=[87.5, 90, 85, 88], kind=list("aabb")).to_csv())
    assert_array_equal(scene.data, VALUES)
    lr.write(tmp_path / "b.csv", 2 * scene.data, like=scene)
    written = pd.read_csv(tmp_path / "b.csv")
    assert (list(written.octane), list(written.kind)) == ([87.5, 90, 85, 88], list("aabb"))


def test_a_row_of_units_is_no_measurement(read):
    scene = read("wavelength,a,b\nnm,-,-\n400,5,1\n410,2,8\n")
    assert_array_equal(scene.data, [[5, 1], [2, 8]])
    assert scene.metadata["sample_names"] == ["a", "b"]


def test_titles_and_gaps_are_not_taken_for_headings(read):
    scene = read("Leaves, dry, May\nnm,a,b\n400,5,1\n410,2,8\n420,7,3\n")
    assert scene.metadata["sample_names"] == ["a", "b"]
    assert read("nan,5,1,4\n3,2,8,1\n9,7,3,6\n1,4,2,8\n").shape == (4, 4)
    assert read(",400,500\na,5,1\nb,2,8\n").metadata["wavelengths"] == [400, 500]


def test_another_code_page_is_warned_of(read):
    with pytest.warns(lr.DenoiseWarning, match="save it as UTF-8"):
        assert_array_equal(read(FRAME.rename({"4b": "лист"})[1:].to_csv(), "cp1251"), VALUES[1:])


def test_gaps_and_grouped_thousands(read):
    scene = read("id;400;410;420\na;1.234,5;;3\nb;#N/A;2 000,25;-1E-2\n")
    assert_array_equal(scene.data, [[1234.5, np.nan, 3], [np.nan, 2000.25, -0.01]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,10,20,30\n400,5,1,3\n410,2,8,1\n420,7,3,9\n", "rows or the columns.*'wavelength'"),
        ("id\t400\t410\na\t1,234\t987\nb\t12\t5,120\n", "'1,234' may be a decimal mark or"),
        ("id,400,410,420\n\na,5,1,3\nb,2,oops,1\nc,7,3,9\n", "Line 4 .* has 'oops'"),
        ("nm,a,b,c\n400,5,1,3\n410,2,oops,1\n420,7,3,9\n", "Line 3 .* has 'oops'"),
        ("id,400,410,420\na,5,1,3\nb,2\n", "Line 3 .* has 2 cells"),
        (",wavelength,a\n0,400,5\n1,410,2\n2,420,7\n", "wavelengths are in column 2"),
        ("Some notes.\n", "no table of numbers"),
        ("", "no table of numbers"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_explained(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    risky = ["=1+1", "+a", "-ctrl", "@x", "007", "1-2", "MAR1", "3E5", "TRUE", "'quoted"]
    names = [*risky, "2-butanol", "12", "marble 1"]
    values = np.random.default_rng(0).random((len(names), 6), "f4")
    metadata = {"sample_names": names, "wavelengths": WAVELENGTHS}
    lr.write(tmp_path / "a.csv", values, metadata=metadata)
    _, *rows = csv.reader((tmp_path / "a.csv").read_text().splitlines())
    assert [row[0] for row in rows] == [f"'{name}" for name in risky] + names[len(risky) :]
    scene = lr.read(tmp_path / "a.csv")
    assert scene.metadata["sample_names"] == names
    assert_array_equal(scene.data.astype("f4"), values)
    with pytest.raises(ValueError, match="labels 13 spectra, and the table has 2"):
        lr.write(tmp_path / "b.csv", values[:2], like=scene)
