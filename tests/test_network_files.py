"""Graphs, traces, positions and weights as people save them."""

import bz2
import contextlib
import gzip
import io
import itertools
import json
import lzma

import networkx
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from support.files import edited, renamed, saved, workbook
from support.reference import weight_matrix

from qconsensus.errors import InputError
from qconsensus.lab import check, simulate
from qconsensus.plan.options import Options
from qconsensus.plan.plan import draft_plan

PATH = [{("1", "2"), ("2", "10")}]
GML = """graph [
  Note "two
lines"
  node [ id 1 label "Köln" ] node [ id 2 label "Köln" ] node [ id 10 ]
  edge [ source 1 target 2 ] edge [ source 2 target 1 ] edge [ source 2 target 10 ]
]"""
GRAPHML = """<?xml version="1.0" encoding="UTF-8"?>
<graphml><key id="d" attr.name="n" attr.type="int" for="node"/><graph edgedefault="undirected">
<node id="1"><data key="d">not a number</data></node><node id="2"/><node id="10"/>
<edge source="1" target="2"/><edge source="2" target="10"><data key="undeclared"/></edge>
</graph></graphml>"""
NODE_LINK = """{"directed": false, "multigraph": false, "graph": {},
"nodes": [{"id": 1}, {"id": 2}, {"id": 10}],
"edges": [{"source": 1, "target": 2}, {"source": 2, "target": 10}]}"""


def read(**options):
    """The names, and each round's links by name."""
    network = draft_plan(Options(**options)).network
    graphs = map(network.sequence.graph, range(network.sequence.period))
    return network.names, [{tuple(network.names[i] for i in e) for e in g.ends} for g in graphs]


@pytest.mark.parametrize(
    "content",
    [
        "1 2\n2 10\n",
        "% konect\n1\t2\r\n10\t2\r\n2\t1\r\n2\t2\r\n",
        "1,2,0.5\n2,10,0.1\n1,10,0.000\n10,2\n",
        "1;2;0,5\n2;10;1\n;;\n".encode("utf-16"),
        "1 2 {'weight': 3, 'a': 1}\n2 10 {'weight': 1, 'a': 2}\n",
        "1 2  # near\n2 10\n",
        "1 -- 2\n2 -- 10\n",
        "1.000e+00 2.000e+00\n2.000e+00 1.000e+01\n",
        "source,target,weight\n1,2,1\n2,10,1\n10,2,1\n",
        "x,y,w\n1,2,1\n2,10,1\n10,2,1\n",
        '"from" "to"\n"1" 2 10\n"2" 1 2\n',
        ",i,j\n0,1,2\n1,2,10\n",
        ",1,2,10\n1,,1,\n2,1,,1\n10,,1,\n",
        '"","V1","V2","V3"\n"1",0,1,0\n"2",1,0,1\n"10",0,1,0\n',
        "\n".join(networkx.generate_gml(networkx.path_graph([10, 2, 1]))),
        "My network\n\nvon nach\n1 2\n2 10\n",
        "Links of site 4\nId,Target,Label,Source\n7,2,x,1\n8,10,y,2\n",
        '"from","to"\n"1","2"\n"2","10"',
        ",1,2,10\n1,0,1,0\n2,1,0,1\n10,0,1,0\n",
        gzip.compress(GML.encode(), mtime=0),
        GML.encode("cp1252"),
        GRAPHML,
        GRAPHML.replace("UTF-8", "UTF-16").encode("utf-16"),
        *(NODE_LINK.replace("edges", key) for key in ("edges", "links")),
        '{"nodes": [1, "2", 10], "rounds": [[[1, 2], ["10", 2]]]}',
        bz2.compress(b"1 2\n2 10"),
        lzma.compress(b"1 2\n2 10"),
        "```text\n1 2\n2 10\n```\n",
        "| from | to |\n| --- | --- |\n| 1 | 2 |\n| 2 | 10 |\n",
        "from,to,length\n-,-,km\n1,2,5\n2,10,4\nTotal,,9",
        "3\n2\n1 2\n2 10\n",
        "3 2\n1 2\n2 10\n",
        "Nodes: 3\nEdges: 2\n1 2\n2 10\n",
        " a | b\n---+---\n 1 | 2\n 2 | 10\n(2 rows)",
        "id,from_stop_id,to_stop_id\n7,1,2\n8,2,10",
        "id,u,v,key,length\n0,1,2,0,5\n1,2,10,0,7",
        "3 nodes\n1 2\n2 10",
        "1 – 2\n2 – 10",
        "1:2\n2:1,10\n10:2",
        "From a survey\n*Partition p\n*Vertices 1\n1\n*Network n\n"
        "*Vertices 3\n1 1\n2 2\n3 10\n*Arcs\n1: 1 2\n2: 2 3",
        '*Vertices 3 1\n1 "2"\n2 "1"\n3 "10"\n*Matrix\n1 1',
        'Creator "x" Version 1 ' + GML,
        'from,to,note\n1,2,"two\nlines, and ""more"""\n2,10,\n',
        "line,v_id_1,v_id_2\n7,1,2\n8,2,10\n",
        "1: 2\n2: 1, 10\n10: [2]\n",
        "e 1 2\ne 2 10\ne 2 1",
        "3\n1 2 10\n1 2\n2 10\nEND",
        "1 2 0\n2 10 -3.5\n10 2 -4\n2 1 0",
        "link from=1 to=2 km=3\nlink to=10 from=2",
        renamed(workbook(["from", "to"], [1, 2], [2, 10]), "workbook.xml", "main.xml"),
        "1 2\n2 1 10\n10 2\n",
        '*Network x\n*Vertices 3\n1 "10" 0.5 0.5\n2 "2"\n3 "1"\n*Edgeslist\n2 1 3\n',
        "*vertices 3\n1 10\n2 2\n3 1\n*Matrix\n0 1 0\n1 0 1\n0 1 0\n",
        *(
            "\n".join(generate(networkx.path_graph([1, 2, 10])))
            for generate in (
                networkx.generate_gexf,
                networkx.generate_pajek,
                networkx.generate_graphml,
            )
        ),
        GML.replace("\n", "\n" * 30_000).replace("id 10", "id 10 x -INF y NaN # z ]\n"),
        saved(
            np.savez_compressed, links=np.array([[1, 2, 5], [2, 10, 1], [1, 10, 0], [2, 1, 1.0]])
        ),
        workbook(["Our links"], [], ["from", "to"], [1, 2], [2.0, "10"]),
    ],
    ids=itertools.count(),
)
def test_the_same_graph(content, write):
    assert read(topology=write(content)) == (["1", "2", "10"], PATH)


def test_matrices_keep_nodes_without_links(write, tmp_path):
    matrix = np.array([[0, 1, 0, 0], [1, 0, 2.5, 0], [0, 2.5, 0, 0], [0, 0, 0, 0]])
    np.save(tmp_path / "m.npy", matrix)
    np.savetxt(text := io.StringIO(), matrix, delimiter=",")
    headed = write("0,1,2,3\n" + text.getvalue(), "pandas.csv")
    for path in (tmp_path / "m.npy", write(text.getvalue()), headed):
        assert read(topology=path) == (list("0123"), [{("0", "1"), ("1", "2")}])
    market = "%%MatrixMarket matrix coordinate pattern symmetric\r\n% x\r\n4 4 2\r\n2 1\r\n3 2\r\n"
    assert read(topology=write(market)) == (list("1234"), [{("1", "2"), ("2", "3")}])


def test_a_doubtful_reading_is_announced_and_can_be_settled(write):
    path = write("0 1 1\n1 0 1\n1 1 0\n")
    assert check(topology=path).nodes == 3
    assert "--topology-format edges" in check(topology=path).notices[0]
    assert check(topology=path, topology_format="edges").nodes == 2
    assert read(topology=write("a -> b\nb -> c"))[0] == list("abc")
    assert check(topology=write("2 1 0 0\n1 2 1 0\n0 1 2 1\n0 0 1 2")).edges == 3
    assert read(topology=write("0 1\n1 2\n"))[0] == list("012")
    assert read(topology=write("node1 node2\nnode2 node3\n"))[0] == ["node1", "node2", "node3"]
    assert "1 repeated link and 1 loop folded" in check(topology=write("a b\nb a\na a")).notices[0]


@pytest.mark.parametrize(
    "content",
    [
        "4 2\n2\n1 3\n2\n\n",
        "% weights on nodes and links\n4 2 011\n7 2 5\n7 1 5 3 9\n7 2 9\n7\n",
        "4 3\n1 2 7\n2 3 7\n3 2 7",
        "cFILE: x\nc---\np ocr 1 3 2\n1 2\n2 3",
        saved(scipy.io.savemat, {"Problem": {"id": 7, "A": np.diag([1, 1, 0], 1)}}),
        saved(scipy.io.savemat, {"A": np.diag([1, 1, 0], 1) > 0, "s": "x"}, do_compression=True),
        "c x\np edge 4 4\nn 1 5\ne 1 2\ne 2 3\n",
        "%%MatrixMarket matrix array real symmetric\n4 4\n" + "\n".join("0100010000"),
        "%%MatrixMarket matrix coordinate real general\n4 4 4\n1 2 5.0D-01\n2 3 1/2\n3 4 1\n3 4 -1",
        saved(scipy.io.savemat, {"A": scipy.sparse.csc_array(np.diag([1, 1, 0], 1)), "n": 4}),
    ],
    ids=itertools.count(),
)
def test_formats_that_count_from_one_keep_a_node_without_links(content, write):
    assert read(topology=write(content)) == (list("1234"), [{("1", "2"), ("2", "3")}])


def test_columns_are_named_in_the_account_and_can_be_chosen(write):
    path = write("id,left,right\n1,a,b\n2,b,c\n3,d,e\n4,e,f\n")
    found = check(topology=path, link_columns="left,right")
    account = "columns 'left', 'right', leaving out column 'id'; the first link is 'a' to 'b'"
    assert account in found.notices[-1] and account in found.problem
    assert read(topology=path) == read(topology=path, link_columns=["2", 3])
    assert check(topology=write("x y\na b\nb c"), topology_format="edges").components == 2
    assert check(topology=write("x y\na b\nb c"), link_columns="x,y").nodes == 3
    undeclared = write(GRAPHML.replace('<node id="10"/>', ""))
    assert "does not declare, such as '10'" in check(topology=undeclared).notices[0]


def test_the_time_of_a_trace_is_found_or_asked_for(write):
    assert read(trace=write("1 2 1 900\n2 3 1 50\n3 1 1 70"))[1][0] == {("2", "3")}
    doubtful = write("1 2 3\n3 1 2\n2 3 1\n")
    with pytest.raises(InputError, match=r"`--time-column 1 .*`--time-column 3 "):
        read(trace=doubtful)
    assert read(trace=doubtful, time_column=3)[1][0] == {("2", "3")}
    for first in ("1O", "noon", "########"):
        with pytest.raises(InputError, match=r"line 1: .* not a time"):
            read(trace=write(f"{first},a,b\n20,b,c\n30,a,c"))


def test_latitude_and_longitude_are_metres_along_the_earth(write):
    # One degree of the equator is 111,195 m, also across the date line.
    path = write("name,Longitude,Latitude\na,179.5,0\nb,-179.5,0\nc,0,90\n")
    assert [check(positions=path, radius=r).edges for r in (111_190, 111_200, 1.001e7)] == [0, 1, 3]


@pytest.mark.parametrize(
    "header", ["name,latitud,longitud", "Ort,Breite,Länge", "#name,lat,lon", "id,y_lat,x_lon"]
)
def test_latitude_and_longitude_under_other_headings(header, write):
    assert (
        check(positions=write(f"{header}\na,52,13\nb,52.1,13\nc,52.2,13"), radius=12e3).edges == 2
    )


@pytest.mark.parametrize("header", ["0,1", "bus0,bus1", "Person A,Person B", "Von,Nach"])
def test_headers_above_worded_links(header, write):
    assert read(topology=write(f"{header}\nx,y\ny,z"))[0] == list("xyz")


def test_what_only_looks_like_a_header_or_another_format(write):
    assert check(topology=write("n0 n1\nn2 n3\nn3 n4")).components == 2
    assert check(topology=write("hub1,hub2,up\nhub3,hub4,up\nhub4,hub5,up")).nodes == 5
    assert check(topology=write("3\n0 1 0\n1 0 1\n0 1 0")).edges == 2
    assert check(topology=write("0 1 0\n1 0 1\n0 1 0", "m.adj")).nodes == 3
    assert check(topology=write("% bip weighted\n1 1 0\n1 2 4\n2 2 1\n3 1 0")).nodes == 5
    named = write("7,5,6,9\n0,1,0,0\n1,0,1,0\n0,1,0,1\n0,0,1,0")
    assert read(topology=named)[1] == [{("5", "7"), ("5", "6"), ("6", "9")}]


@pytest.mark.parametrize(
    ("content", "first"),
    [
        ("1,b,a,-88\n1,b,c,-60\n0,b,d,-89", ("b", "d")),
        ("0 2 1 -42\n1 2 3 -54\n2 1 3 -51\n3 2 1 -85", ("1", "2")),
        ("0 2 1.25\n2 1 1.25\n4 5 0.50", ("4", "5")),
        ("0 2302 1426\n2 1367 2495\n1 2924 2864", ("1426", "2302")),
        ("718,1,10,1407470400\n43,1,10,1376539200\n313,1,10,1369713600", ("1", "313")),
    ],
)
def test_a_time_is_told_from_names_and_signal_strengths(content, first, write):
    assert read(trace=write(content))[1][0] == {first}


def test_no_damaged_byte_in_a_matlab_file_crashes(write):
    whole = saved(scipy.io.savemat, {"A": scipy.sparse.csc_array(np.eye(2)), "s": {"x": 1}})
    for at in range(128, len(whole), 2):
        with contextlib.suppress(InputError):
            read(topology=write(whole[:at] + b"\x7f" + whole[at + 1 :]))


def test_direction(write):
    directed = write(GRAPHML.replace("undirected", "directed"), "arcs")
    assert "--directed" in check(topology=directed).notices[0]
    assert read(topology=directed, directed=True)[1] == PATH
    assert check(topology=write(GRAPHML), directed=True).edges == 4


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('<!DOCTYPE g [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]><graphml>&b;</graphml>', "entities"),
        ("<graphml>" + "<a>" * 500, "nested"),
        ("<graphml><graph>", "not valid XML"),
        ("graph [ " + "a [ " * 5000, "nested too deeply"),
        ("graph [ edge [ source 1 target 2 ] ]", "not valid GML"),
        (
            "%%MatrixMarket matrix coordinate real general\n99999999999 99999999999 1\n1 2 1",
            "limit",
        ),
        (
            "%%MatrixMarket matrix coordinate real general\n3 3 9999999999\n1 2 1",
            "more than it holds",
        ),
        ("%%MatrixMarket matrix coordinate real general\n3 3 1\n1 9 1", "not valid Matrix Market"),
        ('{"nodes": 1000000000000, "rounds": [[]]}', "limit"),
        ('{"nodes": 2, "rounds": [[[0, 5]]]}', "node '5'"),
        ('{"nodes": 2, "rounds": [[0, 1]]}', "not a link"),
        ('{"nodes": 2, "rounds": []}', "at least one"),
        (gzip.compress(b"1 2\n" * 99, mtime=0)[:-9], "damaged"),
        ("a,b\n,c\n", "line 2"),
        ("0 1 0 0\n1 0 1\n0 1 0 1\n0 0 1 0", "looks like a matrix"),
        ("0 1 Inf Inf\n1 0 1 Inf\nInf 1 0 1\nInf Inf 1 0", "looks like a matrix"),
        ("[[0, 1, 0], [1, 0, 1], [0, 1, 0]]", "looks like a matrix"),
        ("1 2 3\n2 3\n2 1", "adjacency list"),
        ("sheep goat\na b\nb c", "line 1: .* header or a link"),
        ("4 3\n1 2\n1 3\n1 4", "line 1: .* a link, or a count"),
        ("1 11 12\n2 12 13\n3 13 14\n4 14 11", "--link-columns 2,3"),
        ("1 2\n2 3\n3 4\nThe end", "line 4: 'The end'"),
        ("a,b\n#REF!,b\nb,c", "line 2: .* spreadsheet"),
        ("a,b\n########,b\nb,c", "line 2: .* spreadsheet"),
        ("0 1 0 1 1 0\n1 0 1 0 0 1", "looks like a matrix"),
        ("p edge 4 5\ne 1 2\ne 2 3", "declares 5 links, but holds 2"),
        ("*Vertices 2\n*Edges\n1 3", "line 3: '3' is not a node"),
        ("*Vertices 99999999999", "limit"),
        ("/* x */ strict digraph {a -> b}", "DOT"),
        ("% x\nfunction mpc = case9\nmpc.bus = [", "MATPOWER"),
        ("%%MatrixMarket matrix array real symmetric\n3 3\n0\n1\n0\n0", "more than it holds"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 1x", "line 3: .*'1x'"),
        ("graph [ node [ id 1 ] node [ id 2 ", "cut short"),
        (lzma.compress(b"1 2\n" * 99)[:-9], "damaged"),
        (saved(scipy.io.savemat, {"A": np.eye(2), "B": np.eye(2)}), "several arrays: A, B"),
        (saved(np.savez, a=np.array([{}, {}])), "not real numbers"),
        (saved(np.save, np.full((4, 2), 0.5)), "neither a square matrix nor a list"),
        ("(0, 0) (0, 1) {}\n(0, 1) (1, 1) {}", "brackets"),
        ("Room A Room B\nRoom B Room C", "hold spaces"),
        (bytes(range(256)), "not a text file"),
        ("version https://git-lfs.github.com/spec/v1\nsize 12", "Git LFS"),
        ("<html>\n<body>Not Found</body>", "HTML page"),
        ("nodedef>name VARCHAR\na\nb", "GDF"),
        ("SECTION Graph\nNodes 2\nE 1 2 5", "STP"),
        ("nodes:\n  - a\n  - b", "YAML"),
        (">>graph6<<DqK", "graph6"),
        ("[0 1 0; 1 0 1; 0 1 0]", "MATLAB"),
        ("{0: [1, 2], 1: [0], 2: [0]}", "brackets"),
        ("7 11\n5 3 2\n1 3 4\n5 4 2 1\n2 3 6 7", "METIS"),
        ("5 9\n0 1 3\n1 2 4\n2 3 9\n3 4 1", "line 1: .* count of 9 links, but 4 follow"),
        ("0 0 1 1 2 3\n1 2 2 3 3 4", "two rows"),
        ("0100\n1010\n0101\n0010", "looks like a matrix"),
        (",e1,e2\na,1,0\nb,1,1\nc,0,1", "looks like a matrix"),
        ("0 -> 1 2\n1 -> 2 3\n2 -> 3", "adjacency list"),
        ('node,neighbours\na,"b,c"\nb,a\nc,a', "lists of neighbours"),
        ("1 18.5\n2 19.25\n3 17", "--values"),
        ("1 2\n2 3\n3 4\nDONE", "line 4: 'DONE'"),
        ("from,to\n1,2\n2,NA\n2,3", "line 3: '2 NA'"),
        ("edge,left,right\n1,1,2\n2,1,3\n3,2,4\n4,3,4", "--link-columns left,right"),
        ("".join(f"{20 * i} {i % 13} {(i + 1) % 13}\n" for i in range(40)), "--trace"),
        (saved(np.save, np.zeros((10**12, 0))), "empty"),
        (
            saved(np.savez, format="csr", shape=[2, 2], data=[], indices=[], indptr=[0, 10**8, 0]),
            "damaged",
        ),
        (edited(workbook([1, 2], [2, 3]), b'<row r="2"', b'<row r="999999999"'), "past the limit"),
        (workbook([1, 2])[:-50], "cut short"),
    ],
    ids=itertools.count(),
)
def test_refusals(content, message, write):
    with pytest.raises(InputError, match=message):
        read(topology=write(content))


def test_contacts(write):
    path = write("t i j\n140 b a\n100 a c\n145 a b\n300 b c\n")
    ab, ac, bc = ("a", "b"), ("a", "c"), ("b", "c")
    assert read(trace=path)[1] == [{ac}, {ab}, {ab}, {bc}]
    assert read(trace=path, round_length=100)[1] == [{ab, ac}, set(), {bc}]
    dated = write("source,target,time\na,b,2026-01-01T10:00\nb,c,2026-01-01 10:02:00\n")
    assert read(trace=dated, round_length=60)[1] == [{ab}, set(), {bc}]
    for content in (
        "date,time,from,to\n2026-01-01,10:00,b,c\n2026-01-01,9:00,a,b",
        "id,time,x,y\n1,10,a,b\n2,20,b,c",
        "a,b,time\nb,c,9\na,b,7",
        ",source,target,weight,t\n0,b,c,1,9\n1,a,b,1,7",
        "2026-01-01 10:00 a b\n2026-01-01 10:05 b c",
    ):
        assert read(trace=write(content))[1] == [{ab}, {bc}]


def test_connections_that_go_up_and_down(write):
    lines = (
        "0 a b up",
        "5 b a up",
        "5 a c up",
        "5 a c down",
        "20 a b down",
        "20 b c up",
        "31 a c down",
    )
    path = write("\n".join(line.replace(" ", " CONN ", 1) for line in lines))
    ab, ac, bc = ("a", "b"), ("a", "c"), ("b", "c")
    assert read(trace=path)[1] == [{ab}, {ab, ac}, {bc}, {bc}]
    assert read(trace=path, round_length=10)[1] == [{ab, ac}, {ab}, {bc}, {bc}]
    with pytest.raises(InputError, match="longer --round-length"):
        read(trace=path, round_length=1e-6)
    for content, why in (
        ("1 a b\n#DIV/0! a c", "line 2: .* not a time"),
        ("t,from,to", "no contacts"),
    ):
        with pytest.raises(InputError, match=why):
            read(trace=write(content))


@pytest.mark.parametrize(
    "content",
    [
        "1 0.1 0\n2 0.4 0.4\n10 0.4 0.9\n",
        "Plan\nid;x;y;room\n10;0,4;0,9;hall\n1;0,1;0;hall\n2;0,4;0,4;lab\n",
        "id,lat,x_m,y_m,battery\n1,5,0.1,0,9\n2,5,0.4,0.4,1\n10,5,0.4,0.9,5\n",
        "id,pos_x,y(m),battery\n1,0.1,0,9\n2,0.4,0.4,1\n10,0.4,0.9,5\n",
        "1 0.1 0 7\n2 0.4 0.4 7\n10 0.4 0.9 7\n",
    ],
)
def test_positions_link_what_is_exactly_in_range(content, write):
    assert read(positions=write(content), radius=0.5) == (["1", "2", "10"], PATH)
    assert read(positions=write(content), radius=0.4999)[1] == [set()]


@pytest.mark.parametrize("form", ["%.2f", "%.4f", "%.3g", "%.18e"])
def test_rounded_weights_become_the_exact_ones(form, tmp_path):
    graph = networkx.lollipop_graph(5, 2)
    matrix = np.array(weight_matrix(7, list(graph.edges), "metropolis"), float)
    np.savetxt(tmp_path / "w.txt", matrix, fmt=form)
    result = simulate(topology=graph, weights=tmp_path / "w.txt", Q=10**15)
    assert result.levels == simulate(topology=graph, Q=10**15).levels
    assert "rounded decimals" in result.notices[0]


def test_rounded_weights_that_are_no_simple_fractions(tmp_path):
    shares = np.random.default_rng(1).dirichlet([2] * 5)
    orders = [range(6), *(np.random.default_rng(seed).permutation(6) for seed in range(4))]
    matrix = sum(share * np.eye(6)[list(order)] for share, order in zip(shares, orders))
    np.savetxt(tmp_path / "w.txt", matrix, fmt="%.5f")
    np.save(tmp_path / "w.npy", matrix)
    for name in ("w.txt", "w.npy"):
        found = check(weights=tmp_path / name)
        assert found.ok and found.factor == pytest.approx(
            np.linalg.norm(matrix - 1 / 6, 2), abs=1e-4
        )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0.5 0.5 0\n0.5 0.25 0.25\n0 0.25 0.7", r"row 3 \(node 2\) adds up to 0.95"),
        ("0.5 0.5 0\n0.25 0.5 0.25\n0 0.5 0.5", r"column 1 \(node 0\)"),
        ("0.7 0.3 0\n0.3 0.3 0.3\n0 0.3 0.7", "row 2"),
        ("0.5 0.5 0\n0.5 0 0.5\n0 0.5 0.5", "row 2 .* zero on the diagonal"),
        ("1.1 -0.1 0\n-0.1 0.6 0.5\n0 0.5 0.5", "row 1 .* negative"),
        ("1/3 1/3 1/3\n" * 3, "does not link them"),
        ("0.5 0.5 0\n0.5 0.5 0\n0 0 1", "2 parts"),
        ("0.5 0.5\n0.5 0.5", "2 rows, but there are 3 nodes"),
    ],
)
def test_weights_that_break_the_assumptions(content, message, write):
    with pytest.raises(InputError, match=message):
        simulate(topology="line", nodes=3, weights=write(content))


@pytest.mark.parametrize("cell", ["inf", "NaN", "n/a"])
@pytest.mark.parametrize("size", [3, 5])
def test_a_matrix_with_a_word_for_no_link(write, cell, size):
    rows = [[{0: "0", 1: "5"}.get(abs(i - j), cell) for j in range(size)] for i in range(size)]
    path = write("\n".join(map(",".join, rows)))
    with pytest.raises(InputError, match=f"line 1: .*--no-link '{cell}'"):
        check(topology=path)
    found = check(topology=path, no_link=cell)
    assert (found.nodes, found.edges) == (size, size - 1)


def test_a_bad_cell_of_a_matrix_is_named(write):
    path = write("#DIV/0!,1,1,0\n1,0,1,0\n1,1,0,1\n0,0,1,0\n")
    for option in ("topology", "weights"):
        with pytest.raises(InputError, match=r"line 1: .*'#DIV/0!' is no finite number"):
            check(**{option: path})
    with pytest.raises(InputError, match="no entry is 99"):
        check(topology=write("0,1,999\n1,0,1\n999,1,0\n"), no_link=99)


@pytest.mark.parametrize("columns", ["lat,lon", "lon,lat", "2,3", "3,2"])
def test_chosen_columns_of_degrees_stay_degrees(write, columns):
    path = write("name,lat,lon,x,y\na,60,10,0,0\nb,60,10.001,0,0\nc,60,10.002,0,0\n")
    assert check(positions=path, radius=70, position_columns=columns).edges == 2


@pytest.mark.parametrize("text", ["1/0", "1,2,3", "1e999"])
def test_no_link_that_is_no_number(text, write):
    with pytest.raises(InputError, match="for --no-link"):
        check(topology=write("0,1,999\n1,0,1\n999,1,0\n"), no_link=text)


def test_naming_the_format_keeps_a_plain_headers_words(write):
    path = write("p,q,weight,kind\n1,2,5,x\n2,10,3,x\n1,10,0,x\n1,7,2,y\n")
    assert read(topology=path, topology_format="edges", link_where="kind=x")[1] == PATH
    path = write("p,q,gain\n1,2,5\n2,10,3\n1,10,0\n")
    assert read(topology=path, topology_format="edges")[1] == PATH


@pytest.mark.parametrize("between", [",", " "])
@pytest.mark.parametrize("first", ["", "contact_id"])
def test_contacts_that_start_and_end_at_a_date_and_clock(between, first, write):
    rows = [[first, "device", "peer", "start", "end"]]
    for i, (a, b) in enumerate(("ab", "bc", "ca")):
        rows.append([str(i + 1), a, b, f"2026-05-03 10:0{i}:00", f"2026-05-03 10:0{i + 1}:00"])
    path = write("\n".join(between.join(row[not first :]) for row in rows))
    assert read(trace=path, round_length=60)[1][:3] == [{("a", "b")}, {("b", "c")}, {("a", "c")}]


@pytest.mark.parametrize("between", [",", "\t", " "])
@pytest.mark.parametrize("header", ["", "time a b"])
@pytest.mark.parametrize("day", ["{d}/{m}/2026", "{m}/{d}/26", "{d}.{m}.2026", "{d}-{mon}-26"])
def test_contacts_at_local_dates(day, header, between, write):
    first, last = day.format(d=31, m="01", mon="Jan"), day.format(d="01", m="02", mon="Feb")
    rows = header.split(), (f"{first} 23:59", "1", "2"), (f"{last} 0:01", "2", "10")
    path = write("\n".join(map(between.join, rows)))
    assert read(trace=path, round_length=60)[1] == [{("1", "2")}, set(), {("2", "10")}]


@pytest.mark.parametrize("header", ["", "date,a,b\n"])
def test_contacts_whose_day_could_be_their_month(header, write):
    one_day = write(f"{header}03/05/2026 2:30 PM,1,2\n03/05/2026 2:31 PM,2,10")
    assert read(trace=one_day, round_length=60)[1] == [{("1", "2")}, {("2", "10")}]
    with pytest.raises(InputError, match="whether the day or the month comes first"):
        read(trace=write(f"{header}03/05/2026,1,2\n04/05/2026,2,10\n05/05/2026,1,10"))


@pytest.mark.parametrize("header", ["", "t a b seen\n"])
@pytest.mark.parametrize("day", ["03", "30"])
def test_a_date_beside_a_traces_time_is_left_out(header, day, write):
    path = write(f"{header}100 1 2 {day}/05/2026\n200 2 10 04/05/2026\n300 1 2 04/05/2026")
    assert read(trace=path)[1] == [{("1", "2")}, {("2", "10")}, {("1", "2")}]


def test_a_trace_that_falls_in_one_round_says_so(write):
    path = write("time,a,b\n46145.25,1,2\n46145.75,2,10")
    notices = [" ".join(check(trace=path, round_length=length).notices) for length in (60, 0.25)]
    assert ["span only 0.5, so it has one round" in one for one in notices] == [True, False]


def test_json_nodes_may_have_the_keys_of_a_link(write):
    nodes = [{"id": name, "source": "survey", "target": 5} for name in (1, 2, 10)]
    edges = [{"source": 1, "target": 2, "id": "e"}, {"from": 2, "to": {"id": 10}}]
    assert read(topology=write(json.dumps({"nodes": nodes, "edges": edges})))[1] == PATH
    unnamed = {"nodes": [{"source": "a", "target": "b"}] * 2, "links": [{"source": 0, "target": 1}]}
    assert read(topology=write(json.dumps(unnamed)))[1] == [{("0", "1")}]


@pytest.mark.parametrize("entries", ["2 1 .25\n", "1 2 .25\n", "2 1 .25\n1 2 0.250\n"])
def test_either_half_of_a_symmetric_matrix_gives_the_whole(entries, write):
    head = f"%%MatrixMarket matrix coordinate real symmetric\n2 2 {2 + entries.count('.')}\n"
    path = write(f"{head}1 1 .75\n{entries}2 2 .75\n")
    assert read(topology=path)[1] == [{("1", "2")}]
    assert simulate(weights=path, values=[0, 1], Q=4, max_rounds=1).levels == {"1": 1, "2": 3}
