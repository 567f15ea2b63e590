import numpy as np
import pandas as pd
import pytest

from tests.inputs.panels import (
    GRAPH,
    ROOK,
    SITES,
    links,
    make_frame,
    make_map,
    noticed,
    read,
    refusal,
    written,
)

FRAME = make_frame()
ADJACENT = {site: [b if a == site else a for a, b in ROOK if site in (a, b)] for site in SITES}
MATRIX = pd.DataFrame([[int(b in ADJACENT[a]) for b in SITES] for a in SITES], SITES, SITES)
EDGES = pd.DataFrame(ROOK, columns=["from", "to"])
ORDER = list("dbfaec")  # of the rows, in files that have only row numbers
ROWS = [[ORDER.index(other) for other in ADJACENT[site]] for site in ORDER]


def numbered(base, between):
    records = (
        f"{j + base} {len(row)}{between}" + " ".join(str(k + base) for k in row) for j, row in enumerate(ROWS)
    )
    return "6\n" + "\n".join(records) + "\n"


LABELLED = {
    "edges.csv": EDGES.to_csv(index=False),
    "bare.txt": EDGES.to_csv(index=False, header=False, sep=" "),
    "from_r.csv": EDGES.assign(weight=0.5).to_csv(),
    "zero_weight.csv": EDGES.assign(weight=1).to_csv(index=False) + "a,f,0\n",
    "na_for_none.csv": EDGES.to_csv(index=False) + "a,NA\nf,NA\n",
    "titled.csv": "Neighbours\n\n" + EDGES.to_csv(index=False, sep=";"),
    "matrix.csv": MATRIX.loc[ORDER].to_csv(),
    "standardised.tsv": MATRIX.div(MATRIX.sum(axis=1), axis=0).to_csv(sep="\t", index_label="site"),
    "headed.csv": MATRIX.to_csv(index=False),
    "r_table.txt": MATRIX.to_csv(sep=" ", index_label=False),
    "ids.gal": "0 6 map site\n" + "".join(f"{a} {len(bs)}\n{' '.join(bs)}\n" for a, bs in ADJACENT.items()),
    "ids.gwt": "0 6 map site\n" + "".join(f"{a} {b} 1.5\n" for a, bs in ADJACENT.items() for b in bs),
}
NUMBERED = {
    "one.graph": numbered(1, " "),
    "zero.adj": numbered(0, " "),
    "rows.gal": numbered(0, "\n"),
    "bugs.txt": f"list(N = 6, num = c{tuple(map(len, ROWS))},\n"
    f"adj = c{tuple(k + 1 for row in ROWS for k in row)})",
    "bare_matrix.csv": MATRIX.loc[ORDER, ORDER].to_csv(index=False, header=False),
    "savetxt.txt": MATRIX.loc[ORDER, ORDER].map("{:.18e}".format).to_csv(index=False, header=False, sep=" "),
    "unnamed.csv": MATRIX.loc[ORDER, ORDER].to_csv(index=False, header=[f"V{j + 1}" for j in range(6)]),
    "numbers.csv": "i,j\n" + "".join(f"{j},{k}\n" for j, row in enumerate(ROWS) for k in row),
}


def graph(neighbors, frame=FRAME, **options):
    return read(frame, needs=GRAPH, neighbors=neighbors, **options)


@pytest.mark.parametrize("name", LABELLED)
def test_files_with_ids(tmp_path, name):
    for saved_as in (name, "no_suffix"):
        found = graph(written(tmp_path, saved_as, LABELLED[name]))
        assert (found.panel.sites, links(found)) == (SITES, ROOK)


@pytest.mark.parametrize("name", NUMBERED)
def test_files_of_row_numbers_need_to_be_told_the_sites(tmp_path, name):
    path = written(tmp_path, name, NUMBERED[name])
    assert "--graph-ids" in refusal(FRAME, needs=GRAPH, neighbors=path)
    frame = FRAME.assign(row=[ORDER.index(site) + 1 for site in FRAME.site])
    table = written(tmp_path, "order.csv", "code,size\n" + "".join(f"{site},3\n" for site in ORDER))
    plain = written(tmp_path, "order.txt", "\n".join(ORDER))
    for graph_ids in (ORDER, plain, table, "row", make_map(ORDER)):
        assert links(graph(path, frame, graph_ids=graph_ids)) == ROOK
    assert "5 ids" in refusal(FRAME, needs=GRAPH, neighbors=path, graph_ids=ORDER[:5])


def test_row_numbers_that_are_the_ids_are_used_with_a_notice(tmp_path):
    frame = make_frame(range(1, 7))
    assert noticed(graph(written(tmp_path, "one.graph", numbered(1, " ")), frame), "--graph-ids")
    zero = written(tmp_path, "zero.graph", numbered(0, " "))
    assert "--graph-ids" in refusal(frame, needs=GRAPH, neighbors=zero)
    assert "--graph-ids" in refusal(frame[frame.site < 6], needs=GRAPH, neighbors=zero)


def test_objects(tmp_path):
    from libpysal.graph import Graph
    from libpysal.weights import W

    EDGES.to_excel(tmp_path / "edges.xlsx", index=False)
    objects = (
        EDGES,
        MATRIX,
        ROOK,
        ADJACENT,
        W(ADJACENT),
        Graph.from_dicts(ADJACENT),
        tmp_path / "edges.xlsx",
    )
    for neighbors in (*objects, Graph.from_dicts(ADJACENT).adjacency.reset_index()):
        assert links(graph(neighbors)) == ROOK
    assert "--graph-ids" in refusal(FRAME, needs=GRAPH, neighbors=W(dict(enumerate(ROWS))))
    assert links(graph(W(dict(enumerate(ROWS))), graph_ids=ORDER)) == ROOK
    assert "--graph-ids" in refusal(FRAME, needs=GRAPH, neighbors=MATRIX.to_numpy())
    assert links(graph(MATRIX.to_numpy(), graph_ids=SITES)) == links(graph(np.array(ROOK))) == ROOK
    assert "--geometry" in refusal(FRAME, needs=GRAPH, neighbors=make_map())


@pytest.mark.parametrize("first", [1, 101])
@pytest.mark.parametrize("style", [{}, {"index": False}, {"index": False, "header": False}])
def test_the_default_header_of_pandas_is_no_link(tmp_path, first, style):
    edges = pd.DataFrame(ROOK).map(SITES.index)
    found = graph(
        written(tmp_path, "edges.csv", (edges + first).to_csv(**style)), make_frame(range(first, first + 6))
    )
    assert found.space.edges.tolist() == edges.to_numpy().tolist()


@pytest.mark.parametrize("spelling", ["6037", "6037.0", "006037"])
def test_codes_match_across_spellings_and_keep_the_panels(tmp_path, spelling):
    path = written(tmp_path, "edges.csv", f"a,b\n{spelling},06059\n06059,48001\n")
    found = graph(path, make_frame(["06037", "06059", "48001"]))
    assert links(found) == [("06037", "06059"), ("06059", "48001")]
    assert noticed(found, repr(spelling), "'06037'")


def test_an_ambiguous_spelling_is_refused():
    frame = make_frame(["01", "001", "2"])
    assert "'1' in the neighbour graph could be" in refusal(frame, needs=GRAPH, neighbors=[(1, 2)])


def test_awkward_ids_and_the_column_names_of_r(tmp_path):
    sites = ["NA", "São Tomé", "a/b", 'x "y"', "06037", "z"]
    names = dict(zip(SITES, sites, strict=True))
    expected = sorted(tuple(sorted((names[a], names[b]))) for a, b in ROOK)
    matrix = MATRIX.rename(index=names).set_axis(["NA", "São.Tomé", "a.b", "x..y.", "X06037", "z"], axis=1)
    for content in (EDGES.replace(names).to_csv(index=False), matrix.to_csv()):
        assert links(graph(written(tmp_path, "graph.csv", content), make_frame(sites))) == expected


def test_one_way_self_and_repeated_links_are_tidied():
    found = graph([*ROOK, ("b", "a"), ("c", "c"), ("a", "d")])
    assert links(found) == ROOK
    assert all(noticed(found, words) for words in ("6 one-way links", "1 self link", "1 repeated link"))
    assert graph(ROOK).notices == ()


def test_islands_and_components_are_named_and_islands_can_be_linked():
    apart = [("a", "b"), ("d", "e"), ("e", "f")]
    found = graph(apart)
    assert links(found) == apart
    assert noticed(found, "1 island", "'c'", "--islands link")
    assert noticed(found, "2 components")
    assert links(graph(apart, islands="link", coords=("lon", "lat"))) == sorted([*apart, ("b", "c")])
    assert "--coords" in refusal(FRAME, needs=GRAPH, neighbors=apart, islands="link")


def test_an_area_without_data_stays_in_the_graph():
    found = graph(ROOK, FRAME[FRAME.site != "b"])
    assert links(found) == ROOK
    assert not found.panel.observed[1].any()
    assert noticed(found, "without data", "'b'")


def test_a_site_that_the_graph_lacks_is_listed(tmp_path):
    frame = FRAME.replace({"site": {"f": "g"}})
    for name in ("ids.gal", "matrix.csv", "edges.csv"):
        path = written(tmp_path, name, LABELLED[name])
        assert "lacks 1 site of the panel: 'g'" in refusal(frame, needs=GRAPH, neighbors=path)
    assert noticed(graph(path, frame, islands="keep"), "1 island", "'g'")


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("cut.graph", NUMBERED["one.graph"][:-4], "ends before"),
        ("long.graph", NUMBERED["one.graph"] + "7 0\n", "line 8"),
        ("stray.gal", LABELLED["ids.gal"].replace("b d\n", "b q\n"), "line 3: the neighbour 'q'"),
        ("huge.gal", "900000000\n1 0\n", "limit"),
        ("short.gwt", LABELLED["ids.gwt"] + "a b\n", "line 16"),
        ("bugs.txt", NUMBERED["bugs.txt"].replace("c(2", "c(3", 1), "total of num"),
        ("distances.csv", (2 - MATRIX).to_csv(), "distances"),
        ("unequal.csv", MATRIX.rename(columns={"f": "q"}).to_csv(), "'q'"),
        ("empty.csv", "from,to\n", "no links"),
    ],
    ids=range(9),
)
def test_damage_is_named(tmp_path, name, content, cause):
    assert cause in refusal(FRAME, needs=GRAPH, neighbors=written(tmp_path, name, content))
