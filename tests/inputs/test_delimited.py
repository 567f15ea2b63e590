import bz2
import csv
import gzip
import lzma
import unicodedata
import zipfile

import numpy as np
import pytest

from tests.inputs.panels import assert_same, make_frame, noticed, read, refusal, written

FRAME = make_frame(["Zürich", "NA", "a/b c", 'the "Hill"', "Coeur d'Alene", "x,y;z"])
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, *ROWS = CLEAN.splitlines()


def as_csv(frame=FRAME, **style):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | style)


def grouped(thousands, decimal, **style):
    marks = str.maketrans({",": thousands, ".": decimal})
    columns = ("rain", "temp", "population", "lon", "lat")
    return as_csv(
        FRAME.assign(**{c: [f"{v:,}".translate(marks) for v in FRAME[c]] for c in columns}), **style
    )


DRESSES = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": as_csv(sep="\t").encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "no-break space": CLEAN.replace("a/b c", "a/b\u00a0c", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": as_csv(sep="\t"),
    "bars": as_csv(sep="|"),
    "spaces": as_csv(sep=" "),
    "decimal commas": as_csv(sep=";", decimal=","),
    "quoted decimal commas": as_csv(decimal=","),
    "thousands commas": grouped(",", "."),
    "thousands points": grouped(".", ",", sep=";"),
    "thousands spaces": grouped("\u00a0", ",", sep=";"),
    "typographic minus": CLEAN.replace(",-", ",\u2212"),
    "all quoted": as_csv(quoting=csv.QUOTE_ALL),
    "space after separator": as_csv(quoting=csv.QUOTE_ALL).replace('","', '", "'),
    "title": f"Weekly cases, 2019\n\n{CLEAN}",
    "padded title": f"Weekly cases,,,,,,,\n,,,,,,,\n{CLEAN}",
    "comments": f"# exported today\n{CLEAN}# end\n",
    "separator hint": f"sep=;\n{as_csv(sep=';')}",
    "blank rows": "\n".join([HEADER, "", *ROWS[:5], "  ", ",,,,,,,", *ROWS[5:], "", ""]),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "row numbers of write.csv": as_csv(index=True),
    "row numbers of write.table": as_csv(index=True, index_label=False),
    "header in capitals": "\n".join([HEADER.upper().replace(",", " ,"), *ROWS]),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode(), 1),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("dress", DRESSES)
def test_every_dress_gives_the_same_panel(tmp_path, dress):
    found = read(written(tmp_path, "é panel.csv", DRESSES[dress]), exposure="population")
    assert_same(found, read(FRAME, exposure="population"))
    assert set(found.panel.sites) == set(FRAME.site)


def test_an_archive_of_one_file(tmp_path):
    with zipfile.ZipFile(tmp_path / "panel.zip", "w") as archive:
        archive.writestr("panel.csv", CLEAN)
    assert_same(read(tmp_path / "panel.zip"), read(FRAME))


def test_a_guessed_encoding_is_said_and_another_script_is_asked_for(tmp_path):
    assert noticed(read(written(tmp_path, "a.csv", CLEAN.encode("cp1252"))), "Windows-1252", "--encoding")
    path = written(tmp_path, "b.csv", CLEAN.replace("Zürich", "Москва").encode("cp1251"))
    assert "--encoding" in refusal(path)
    assert "Москва" in read(path, encoding="cp1251").panel.sites
    assert "--encoding" in refusal(path, encoding="no such thing")


@pytest.mark.parametrize(("mark", "separator", "other"), [(",", ",", "."), (".", ";", ",")])
def test_a_mark_that_nothing_settles_is_asked_for(tmp_path, mark, separator, other):
    frame = FRAME[["site", "time", "y"]].assign(
        population=[f"{n:,}".replace(",", mark) for n in FRAME.population]
    )
    path = written(tmp_path, "panel.csv", as_csv(frame, sep=separator))
    assert "--decimal" in refusal(path, "y ~ 1", exposure="population")
    for decimal, factor in ((other, 1), (mark, 1000)):
        found = read(path, "y ~ 1", exposure="population", decimal=decimal)
        assert np.exp(found.panel.offset).min() == pytest.approx(12_000 / factor)


@pytest.mark.parametrize("blank", ["", "NA", "NaN", ".", "#N/A", " n/a "])
def test_spellings_of_a_missing_response(tmp_path, blank):
    frame = make_frame().astype({"y": str})
    frame.loc[[3, 14], "y"] = blank
    found = read(written(tmp_path, "panel.csv", as_csv(frame)))
    assert np.argwhere(~found.panel.observed).tolist() == [[0, 3], [1, 4]]
    assert noticed(found, "missing in 2 rows")


@pytest.mark.parametrize("above", ["", "A title\n\n"])
@pytest.mark.parametrize("value", ["about 3", "#DIV/0!", "1.2.3", "12 mm", "0x10"])
def test_text_in_a_number_column_is_found_by_its_line(tmp_path, above, value):
    frame = make_frame().astype({"rain": str})
    frame.loc[7, "rain"] = value
    message = refusal(written(tmp_path, "panel.csv", above + as_csv(frame)))
    assert f"row {9 + above.count(chr(10))}: 'rain' is '{value}'" in message


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (HEADER, "no rows"),
        (CLEAN[:-20], "row 61"),
        (CLEAN + 'a,"2019', "quotation"),
        (CLEAN + "Total,,1,2,3,4,5,6\n", "row 62"),
        (CLEAN.replace("temp", "rain", 1), "2 columns called 'rain'"),
        (CLEAN.replace("NA", "N\0A"), "NUL"),
        (gzip.compress(CLEAN.encode())[:-40], "Cannot read"),
    ],
    ids=range(8),
)
def test_damage_is_named(tmp_path, content, cause):
    assert cause in refusal(written(tmp_path, "panel.csv", content))


def test_an_absent_file_is_named(tmp_path):
    assert "no file" in refusal(tmp_path / "nothing.csv")
