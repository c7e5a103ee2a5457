"""Readings as people save them: the right values, or a message with the file and the line."""

import gzip
import itertools

import networkx
import numpy as np
import pytest
import scipy.io
from support.files import saved, workbook

from qconsensus.errors import InputError
from qconsensus.lab import simulate

NAMES = ["Küche", "Süd 2", "Ofen"]
CLEAN = "name,value\nKüche,18.61\nSüd 2,-0.29\nOfen,1234.5\n"
LEVELS = {"Küche": 1861, "Süd 2": -29, "Ofen": 123450}


def read(path, names=NAMES, **options):
    topology = networkx.path_graph(names) if names else None
    return simulate(values=path, topology=topology, Q=100, max_rounds=0, **options).levels


def npy(array):
    return saved(np.save, array)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(c) for c in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(CLEAN.encode(page) for page in ("cp1252", "mac_roman", "cp850")),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("ü", "u\u0308"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        CLEAN.replace(",", " , "),
        CLEAN.replace("-", "−"),
        CLEAN.replace("\n", ",,\n,,\n"),
        CLEAN.split("\n", 1)[1],
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Readings of 3 May\n\n" + CLEAN,
        "Readings,\n,\n" + CLEAN,
        "Exported,2026\n" + CLEAN,
        "# a comment\n" + CLEAN,
        '"","name","t"\n"1","Küche",18.61\n"2","Süd 2",-0.29\n"3","Ofen",1234.5',
        '"name" "t"\n"1" "Küche" 18.61\n"2" "Süd 2" -0.29\n"3" "Ofen" 1234.5',
        CLEAN.replace("value", "2026"),
        CLEAN.replace(",", ",,"),
        CLEAN.replace("value\n", "value\n,°C\n"),
        CLEAN.replace("value\n", "value,remarks\n").replace("18.61", "18.61,checked"),
        'Raum,Wert\n"Küche","18,61"\n"Süd 2","-0,29"\n"Ofen","1.234,5"\n',
        'name,value\nKüche,1.861E+01\nSüd 2,-.29\nOfen,"1,234.50"',
        "value,name\n18.61,Küche\n-0.29,Süd 2\n1234.5,Ofen",
        ",name,value\n0,Küche,18.61\n1,Süd 2,-0.29\n2,Ofen,1234.5",
        'Küche 18,61\n"Süd 2" -0,29\nOfen 1234,5',
        '{"Küche": 18.61, "Süd 2": -0.29, "Ofen": 1234.5}',
        '[{"id": "Küche", "t": 18.61}, {"id": "Süd 2", "t": -0.29}, {"id": "Ofen", "t": 1234.5}]',
        f"```csv\n{CLEAN}```",
        CLEAN.replace("value\n", "value\n-,°C\n"),
        CLEAN.replace("name,value", "room,2026"),
        CLEAN + "Total,1252.82\nMean,417.6\n",
        CLEAN + "Average,417.6\nMin,-0.29\nMax,1234.5\n",
        CLEAN.replace("value\n", "value\nTotal,1252.82\n").replace("Ofen", "Subtotal,18.32\nOfen"),
        CLEAN.replace("name,value", "Region,2025/26"),
        CLEAN.replace("value\n", "value\nname,m3/h\n"),
        "seen,unit,room,value\n2026/01/02 10:00 UTC,C,Küche,18.61\n2026/01/01 10:00 UTC,C,Küche,1\n"
        "2026/01/01 10:00 UTC,C,Süd 2,-0.29\n2026/01/01 10:00 UTC,C,Ofen,1234.5",
        CLEAN + "Alle,1252.82\n",
        "Küche,Süd 2,Ofen\n18.61,-0.29,1234.5",
        "time,sensor,value\n9,Küche,18.61\n1,Küche,5\n2,Süd 2,-0.29\n3,Ofen,1\n3,Ofen,1234.5",
        "1,Küche,5\n2,Süd 2,-0.29\n3,Ofen,1234.5\n4,Küche,18.61",
        "Date;Küche;Süd 2;Ofen\n2026-01-01 10:00;1;-0,29;1\n2026-01-01 11:00;18,61;;1234,5",
        workbook(["name", "value"], ["Küche", 18.61], ["Süd 2", -0.29], ["Ofen", 1234.5]),
    ],
    ids=itertools.count(),
)
def test_the_same_readings(content, write):
    assert read(write(content)) == LEVELS


@pytest.mark.parametrize(("names", "page"), [("Кухня Печь", "cp1251"), ("台所 表", "cp932")])
def test_a_code_page_is_known_by_the_graphs_names(names, page, write):
    a, b = names.split()
    assert read(write(f"{a},1\n{b},2\n".encode(page)), [a, b]) == {a: 100, b: 200}
    links = write(f"{a} {b}".encode(page), "links")
    assert set(simulate(topology=links, encoding=page).levels) == {a, b}
    with pytest.raises(InputError, match="--encoding"):
        simulate(topology=links)


@pytest.mark.parametrize(
    "content",
    [
        "18.61\n-0.29\n3\n",
        "temperature\n18.61\n-0.29\n3\n\n\n",
        "Temperatur\n18,61\n-0,29\n3\n",
        "18,61\n-0,29\n3\n",
        "2,3\n0,18.61\n1,-0.29",
        "[18.61, -0.29, 3]",
        "Sensor 1\n18.61\n-0.29\n3",
        "index,node,t\n0,2,3\n1,0,18.61\n2,1,-0.29",
        ",0\n0,18.61\n1,-0.29\n2,3",
        npy([18.61, -0.29, 3]),
        saved(scipy.io.savemat, {"x": [18.61, -0.29, 3]}),
        "18.61 -0.29 3",
        "temp\n[°C]\n18.61\n-0.29\n3",
        ",a,b,c\n0,18.61,-0.29,3",
        "time,a,b,c\n5,18.61,-0.29,3",
        "time,a,b,c\ns,°C,°C,°C\n9:00,0,0,0\n10:00,18.61,-0.29,3",
        "snapshot,a,b,c\n2026-01-01 00:00,0,0,0\n2026-01-01 01:00,18.61,-0.29,3",
        "date,time,id,v\n2026-01-01,11:00,a,18.61\n2026-01-01,10:00,a,1\n"
        "2026-01-01,10:00,b,-0.29\n2026-01-01,10:00,c,3",
        "id,time,sensor,v\n1,1,a,18.61\n2,1,b,0\n3,2,b,-0.29\n4,2,c,3",
        "created_at,entry_id,a,b,c\n2026-01-01,1,0,0,0\n2026-01-02,2,18.61,-0.29,3",
        "time,1,2,3\n5,0,0,0\n6,18.61,-0.29,3",
        "sensor,time,value\na,5,18.61\nb,5,-0.29\nc,5,3",
        "Date;a;b;c\n13.01.2026 9:00;0;0;0\n01.02.2026 8:00;18,61;-0,29;3",
        "time,probe,v\n1,7,0\n1,8,-0.29\n2,7,18.61\n2,9,3",
        "time,north,south,east\n1,0,0,0\n2,18.61,-0.29,3",
    ],
    ids=itertools.count(),
)
def test_values_in_node_order(content, write):
    assert read(write(content), None) == {"0": 1861, "1": -29, "2": 300}


def test_vectors_and_columns(write):
    path = write("id,x,y,note\na,1,2,fine\nb,3,4,\n")
    assert read(path, "ab", column="y") == {"a": 200, "b": 400}
    assert read(path, "ab", column=["Y", "x"]) == read(path, "ab", column="3,2")
    assert read(path, None, column="x") == {"0": 100, "1": 300}
    for content in (
        "0.5,2\n3,4",
        "x y\n0.5 2\n3 4",
        "0,1\n0.5,2.0\n3.0,4.0",
        "[[0.5, 2], [3, 4]]",
        npy([[0.5, 2], [3, 4]]),
    ):
        assert read(write(content), None) == {"0": [50, 200], "1": [300, 400]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name,value\na,1\nb,\nc,3", "line 3: a blank"),
        ("a,\nb,2\nc,3", "line 1: .*blank"),
        ("a,N/A\nb,2\nc,3", "line 1: 'N/A'"),
        ("a,1\nb,nan\nc,3", "line 2: 'nan'"),
        ("a,1\nb,-inf\nc,3", "line 2"),
        ("1\n#N/A\n3", "line 2"),
        ("20.5°C\n1\n2\n3", "line 1: .*not a number"),
        ("a;20\nb;1.040\nc;3", "decimals or thousands"),
        ("ä,1\nöü,2\n".encode() + b"\xff,3", "line 3: a byte"),
        ('t\n1.0\n""\n2.0\n3.0', "line 3: a blank"),
        ("$10\n20\n30\n40", "line 1: .*not a number"),
        ("value\nerr\n2\n3", "line 2: 'err'"),
        ("name,value\na,err\nb,2\nc,3", "line 2: 'err'"),
        ("t\n1\n#VALEUR!\n2\n3", "line 3"),
        ("value\n12,500\n980\n13,250", "line 2: .*decimals or thousands"),
        ("1\n\n3", "line 2: this blank line"),
        ("a,1\nb,2\na,3", "line 3: node 'a' is given twice, first on line 1"),
        ('{"a": 1,\n"a": 2}', "line 2: the name 'a' is given twice"),
        ('{"a": 1, "b": null, "c": 3}', "node b"),
        ('{"a": 1, "b": NaN, "c": 3}', "node b"),
        ("a,1\nb,2\nz,3", "lacks c. The graph has no z"),
        ("a,1,2\nb,2\nc,3,4", "line 2: .*same length"),
        ("[[1, 2], [1], [1, 2]]", "same length"),
        ("a,1\nb,2 °C\nc,3", "line 2: .*not a number"),
        ('a,"1,234"\nb,2\nc,3', "line 1: .*decimals or thousands"),
        ("18,61\n19,14\n3,5", "line 1: .*Add a header"),
        ("a,1e999999999\nb,2\nc,3", "line 1"),
        ("1\n2", "2 values, but the graph has 3 nodes"),
        ("", "no data"),
        ('""', "no data"),
        ("t\n1\n########\n3", "line 3: .* too narrow"),
        ("a,1\nb,########\nc,3", "line 2"),
        ("time,id,v\n1,a,1\nlate,a,2\n3,b,2", "line 3: 'late' is not a time"),
        (
            "time,id,kind,v\n1,a,hot,1\n1,a,wet,2\n1,b,hot,3\n1,c,hot,4",
            "told apart by column 'kind'",
        ),
        ("time,id,v\n1,x,1\n1,y,2\n1,z,3\n2,x,4", "The graph has no x, y, z"),
        ("time,a,b,c\n1,1,2,3\n2,1,5,2,3", "line 3: it has 5 cells"),
        ("date,a,b,c\n01/02/2026,1,2,3\n02/01/2026,4,5,6", "line 2: .* ISO form"),
        ("kw\n1\n2\nTotal\n3", "line 4: 'Total'"),
        ("*Vertices 3", "this is Pajek"),
        ("[" * 100_000, "nested too deeply"),
        (b"PK\x03\x04", "Save the sheet as CSV"),
        (npy(np.array([{}, {}, {}])), "not real numbers"),
        (npy([1.0, np.nan, 2]), "node b is nan"),
        (npy([1.0, 2, 3]).replace(b"(3,), }         ", b"(9999999999,), }"), "damaged"),
    ],
    ids=itertools.count(),
)
def test_refusals(content, message, write):
    with pytest.raises(InputError, match=message):
        read(write(content), "abc")


def test_what_only_looks_like_a_log_or_a_total(write):
    assert read(write("id,load,time\na,1,2\nb,3,4"), "ab") == {"a": [100, 200], "b": [300, 400]}
    assert read(write("seconds,load,mem\n9,1,1\n7,2,2\n8,3,3"), None)["0"] == [900, 100, 100]
    weather = write("date,t,sky\n2026-01-01,1,sun\n2026-01-02,2,sun\n2026-01-03,3,fog")
    assert len(read(weather, None, column="t", nodes=3)) == 3
    with pytest.raises(InputError, match="`--column t --nodes 3`: 3 nodes"):
        read(weather, None, column="t")
    assert len(read(write("0\n0.5\n1\n1.5"), None)) == 4


@pytest.mark.parametrize("header", ["", "when,sensor,heat,damp\n"])
def test_a_logs_columns_are_numbered_as_in_the_file(header, write):
    path = write(header + "2026-05-03,a,1,40\n2026-05-03,b,2,50\n2026-05-04,a,3,60")
    assert read(path, "ab", column=3) == {"a": 300, "b": 200}
    assert read(path, "ab", column=[4, 3]) == {"a": [6000, 300], "b": [5000, 200]}
    assert read(path, None, column=4) == {"0": 6000, "1": 5000}
    sensor, value = ("'sensor'", "'damp'") if header else (2, 4)
    account = f"the sensor in column {sensor} and its value in column {value}"
    assert any(account in notice for notice in simulate(values=path, column=4).notices)


def test_a_year_is_picked_among_other_headings(write):
    path = write("Land,Code,2022,2023\nA,AA,1,1010\nB,BB,2,2020")
    assert read(path, None, column="2023") == {"0": 101000, "1": 202000}


def test_a_file_that_unpacks_past_the_limit(write):
    with pytest.raises(InputError, match="limit of 256 MiB"):
        read(write(gzip.compress(b"1\n" * 2**20) * 200))


def test_decimal_commas_under_one_heading_are_not_names(write):
    assert read(write("temp\n1,5\n0,25\n2,75"), None) == {"0": 150, "1": 25, "2": 275}


@pytest.mark.parametrize(
    ("content", "with_three", "why"),
    [
        ("0\n1.5\n2.5\n3.5", [150, 250, 350], "a heading or a value"),
        ("2023\n10\n20\n60", [1000, 2000, 6000], "a heading or a value"),
        ("10\n20\n60\n90", [1000, 2000, 6000], "a total or a value"),
    ],
)
def test_the_number_of_nodes_settles_a_doubtful_row(content, with_three, why, write):
    with pytest.raises(InputError, match=why):
        read(write(content), None)
    assert list(read(write(content), None, nodes=3).values()) == with_three
    assert len(read(write(content), None, nodes=4)) == 4


def test_every_where_applies(write):
    rows = "a N 1 10", "b N 1 20", "c S 1 90", "d N 2 70"
    path = write("\n".join(("name site floor value", *rows)).replace(" ", "\t"))
    options = {"where": ["site=N", "floor=1"], "column": "value", "separator": "tab"}
    assert simulate(values=path, **options).true_average == 15


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "site=N"}, "--where picks"),
        ({"where": "site=N", "values": "1,2,3"}, "--where picks"),
        ({"name_column": "site", "values": [1, 2, 3]}, "--name-column"),
        ({"position_columns": "x,y"}, "--positions FILE"),
    ],
)
def test_an_option_that_no_table_uses_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        simulate(**options)


def test_a_heading_of_names_may_be_in_one_of_two_files(tmp_path):
    (places := tmp_path / "places.csv").write_text("id,x,y\na,0,0\nb,1,0\n")
    (values := tmp_path / "values.csv").write_text("room,probe,value\nb,a,1\na,b,3\n")
    options = {"positions": places, "radius": 2, "values": values, "column": "value", "Q": 1}
    assert simulate(name_column="probe", max_rounds=0, **options).levels == {"a": 1, "b": 3}
    assert simulate(name_column="room", max_rounds=0, **options).levels == {"a": 3, "b": 1}
    with pytest.raises(InputError, match="has the column 'prob'"):
        simulate(name_column="prob", **options)


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("cell", ["", "about 1.5", "<0.5"])
def test_a_spoilt_first_reading_is_no_heading(cell, separator, write):
    text = f"room,probe,value\nb,p1,{cell}\nc,p2,3.25\na,p3,8.5\n".replace(",", separator)
    with pytest.raises(InputError, match=r"line 2: .* is not a"):
        simulate(values=write(text), column="value")


@pytest.mark.parametrize("header", ["", "room,temp\n"])
@pytest.mark.parametrize("cell", ["offline", "about 2"])
def test_a_word_for_the_first_nodes_value_is_named_as_the_cause(header, cell, write):
    with pytest.raises(InputError, match=f"line {1 + bool(header)}: '{cell}' is not a number"):
        read(write(f"{header}a,{cell}\nb,2\nc,3\n"), "abc")


def test_a_header_may_begin_with_the_name_of_a_node(write):
    levels = read(write("room,temp\nroom,1\nhall,2\n"), ["room", "hall"])
    assert levels == {"room": 100, "hall": 200}


def offered(path, **options):
    with pytest.raises(InputError) as caught:
        read(path, None, **options)
    return str(caught.value)


@pytest.mark.parametrize("times", ["09:51 09:56 09:56 10:01", "09:51 09:56 10:01 10:06"])
@pytest.mark.parametrize("between", [" ", ","])
def test_each_row_of_one_sensors_history_can_be_a_node(times, between, write):
    rows = (f"2010-03-24{between}{time},{i}.5\n" for i, time in enumerate(times.split()))
    path = write(f"date{between}time,glucose\n" + "".join(rows))
    assert "With `--column glucose --nodes 4`: 4 nodes" in offered(path)
    assert "With `--sensor-columns glucose`: 1 node, the first with 3.5" in offered(path)
    assert [*read(path, None, column="glucose", nodes=4).values()] == [50, 150, 250, 350]


@pytest.mark.parametrize("gap", ["", "N/A", "offline"])
@pytest.mark.parametrize("time", ["", "2026-11-18T21:00,"])
def test_rows_without_a_reading_can_be_left_out(gap, time, write):
    rows = (f"{name},{time}{cell},4\n" for name, cell in zip("abcd", ("1.5", gap, "2", gap)))
    path = write(f"station,{'time,' * bool(time)}heat,wind\n" + "".join(rows))
    assert f"With `--where 'heat!={gap}'`: 2 nodes" in offered(path, column="heat")
    assert [*read(path, None, column="heat", where=f"heat!={gap}").values()] == [150, 200]


def test_a_heading_may_end_in_an_exclamation_mark(write):
    path = write("name,ok!,value\na,y,1\nb,n,2\nc,y,3\n")
    assert read(path, "ac", where="ok!=y") == {"a": 100, "c": 300}


def test_the_one_time_that_is_unlike_the_others_is_blamed(write):
    times = "1/13/2014 0:00", "1/13/2014 0:15", "soon", "1/13/2014 0:45"
    path = write("time,a,b\n" + "".join(f"{time},1,2\n" for time in times))
    assert "line 4: 'soon' is not a date like the others" in offered(path)


@pytest.mark.parametrize("days", ["12/30/99 12/31/99 01/01/00", "30-Dec-99 31-Dec-1999 1-Jan-00"])
def test_short_years_run_on_across_a_century(days, write):
    rows = (f"{day},{i},{2 * i}\n" for i, day in enumerate(days.split()))
    assert read(write("date,a,b\n" + "".join(rows)), "ab") == {"a": 200, "b": 400}


@pytest.mark.parametrize("headings", ["Temp,RH", "temp_c,batt_v", "AirTemperature,Pressure (hPa)"])
@pytest.mark.parametrize("station", ["", "mill,"])
def test_unlike_quantities_are_not_taken_for_sensors(headings, station, write):
    rows = (f"2026-05-03 10:0{i},{station}2{i}.5,4{i}\n" for i in range(3))
    path = write(f"time,{'station,' * bool(station)}{headings}\n" + "".join(rows))
    first = headings.split(",")[0]
    assert "unlike quantities" in offered(path)
    assert f"With `--column {first} --nodes 3`: 3 nodes, the first with 20.5" in offered(path)


def test_like_quantities_are_sensors(write):
    path = write("time,temp_in,temp_out,attempts\n10:00,1,2,3\n10:01,4,5,6\n")
    assert [*read(path, None).values()] == [400, 500, 600]


@pytest.mark.parametrize("names", [",a,,b,,c,", ",a,a,b,b,c,c"])
def test_sensors_above_their_quantities(names, write):
    path = write(f"{names}\ntime,x,y,x,y,x,y\n10:00,9,9,9,9,9,9\n10:01,1,40,2,50,3,60\n")
    with pytest.raises(InputError, match="`--sensor-columns 3,5,7`: 3 nodes, the first with 40"):
        read(path, "abc")
    assert read(path, "cba", sensor_columns="2,4,6") == {"a": 100, "b": 200, "c": 300}
