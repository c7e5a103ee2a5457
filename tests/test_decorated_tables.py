"""Any table gives the right answer, or a refusal among whose offered readings that is."""

import os
import random
import re
import shlex

import pytest
from support.tables import MAKERS

from qconsensus.errors import InputError
from qconsensus.lab import check
from qconsensus.plan.options import Options
from qconsensus.plan.sources import load

SEEDS = range(*map(int, os.environ.get("QCONSENSUS_SEEDS", "0:120").split(":")))


def read(kind, path, options):
    chosen = Options(**{kind: path}, **options)
    network, numbers, _ = load(chosen, chosen.reading())
    if kind == "values":
        return sorted(numbers.values.ravel().tolist())
    rounds = enumerate(map(network.sequence.graph, range(network.sequence.period)))
    links = {(k, frozenset(network.names[i] for i in ends)) for k, g in rounds for ends in g.ends}
    return links if kind == "trace" else {link for _, link in links}


def offers(error):
    for text in re.findall(r"With `(.*?)`: ", str(error)):
        words = shlex.split(re.sub(r"(--[\w-]+)=", r"\1 ", text))
        pairs = zip(words[::2], words[1::2])
        yield {k[2:].replace("-", "_"): int(v) if k == "--nodes" else v for k, v in pairs}


def outcome(maker, seed, path):
    text, kind, options, truth = maker(random.Random(seed))
    path.write_text(text)
    try:
        return "right" if read(kind, path, options) == truth else f"misread:\n{text}"
    except InputError as error:
        # Each offer has to work, or this raises.
        readings = [read(kind, path, options | offer) for offer in offers(error)]
        return "offered" if truth in readings else f"not offered: {error}\n{text}"


@pytest.mark.parametrize("maker", MAKERS)
def test_a_table_is_read_right_or_the_right_reading_is_offered(maker, tmp_path):
    outcomes = {seed: outcome(maker, seed, tmp_path / "table.txt") for seed in SEEDS}
    assert {seed: one for seed, one in outcomes.items() if one not in ("right", "offered")} == {}
    assert "right" in outcomes.values()


HOURS = "date,station_id,gas," + ",".join(f"h{k}" for k in range(12))
HOURS += "".join(
    f"\n2026-10-2{day},{station},{gas}," + ",".join(f"{k}.{day}" for k in range(12))
    for day in (7, 8)
    for station in (290, 291)
    for gas in ("O3", "NO2", "CO")
)
SIGNALS = "ap;point;maker;dbm" + "".join(
    f"\nAP{k % 3};P{k % 2};{maker};-{50 + k + len(maker)}"
    for k in range(6)
    for maker in ("a", "bcdefgh", "ijk")
)
STATUS = "sensor,timestamp,value,status\n" + "".join(
    f"{name},2026-03-01 00:0{minute},2.5,{status}\n"
    for name, minute, status in [("a", 0, "ok"), ("b", 0, "ok"), ("a", 1, "ok"), ("a", 1, "bad")]
)


@pytest.mark.parametrize(
    ("kind", "text", "first"),
    [
        ("values", HOURS, "--where gas=O3 --name-column station_id --column h0`: 2 nodes"),
        ("values", STATUS, "--where status=ok --name-column sensor --column value`: 2 nodes"),
        ("topology", SIGNALS, "--link-columns ap,point`: 5 nodes and 6 links"),
    ],
    ids=["hours", "status", "signals"],
)
def test_the_likeliest_reading_is_offered_first(kind, text, first, write):
    with pytest.raises(InputError) as refusal:
        read(kind, write(text), {})
    assert str(refusal.value).partition("With `")[2].startswith(first)


@pytest.mark.parametrize("form", ["2026-06-{} {} 17:05:02", "{1:.3}, {0} Jun 2026 17:05:02 GMT"])
def test_a_log_whose_times_name_the_weekday(form, write):
    days = [("a", 1.5, 19, "Friday"), ("b", 2.5, 18, "Thursday"), ("a", 9.5, 17, "Wednesday")]
    rows = (f"{form.format(*day)};{name};{value}" for name, value, *day in days)
    assert read("values", write("\n".join(["time;sensor;value", *rows])), {}) == [1.5, 2.5]


@pytest.mark.parametrize(("other", "is_said"), [("F", True), ("C", False)])
def test_values_in_several_units_are_pointed_out(other, is_said, write):
    path = write(f"name,heat,HeatUnit\n0,22,C\n1,80,{other}")
    assert ("no unit is converted" in " ".join(check(values=path).notices)) == is_said


@pytest.mark.parametrize("level", ["-105", "-105.0", "-105.5", "105"])
def test_rows_under_another_keyword_are_not_taken_for_links(level, write):
    ring = [(k, (k + step) % 4) for k in range(4) for step in (1, 3)]
    lines = [f"gain {a} {b} -5{a}" for a, b in ring] + [f"noise {k} {level} 4" for k in range(4)]
    with pytest.raises(InputError, match="With `--link-where 1=gain --link-columns 2,3`: 4 nodes"):
        read("topology", write("\n".join(lines)), {})


LINKS = [(1, 2), (2, 3), (3, 4), (4, 5), (5, 1), (2, 4)]


def each_link(form):
    return "".join(form.format(a, b, row=k + 1) + "\n" for k, (a, b) in enumerate(LINKS))


def each_of_five(form):
    return "".join(form.format(k) + "\n" for k in range(1, 6))


def readings(kind, path):
    """The one reading of a file, or those that its refusal offers."""
    try:
        return [read(kind, path, {})]
    except InputError as error:
        return [read(kind, path, offer) for offer in offers(error)]


@pytest.mark.parametrize(
    "text",
    [
        each_link("({}, {})"),
        each_link("('{}', '{}'),"),
        each_link("edge({},{})."),
        each_link("{} -> {} : 7"),
        each_link("{}-{}"),
        each_link("{} {} 3") + "0 0 0",
        each_link("{} {}") + "-1 -1",
        "[nodes]\n" + each_of_five("{}") + "[edges]\n" + each_link("{} {}"),
        "NODES\n" + each_of_five("{} 1.5 2.5") + "LINKS\n" + each_link("{} {} 3"),
        "5\n" + each_of_five("{}") + "6\n" + each_link("{} {}"),
        each_of_five("node {} router") + each_link("link {} {} 10"),
    ],
)
def test_links_among_other_marks_and_lines(text, write):
    truth = {frozenset(map(str, link)) for link in LINKS}
    assert truth in readings("topology", write(text))


def test_worded_nodes_with_a_kind_are_not_links(write):
    path = write(each_of_five("node n{} router") + each_link("link n{} n{} 10"))
    assert {frozenset(f"n{k}" for k in link) for link in LINKS} in readings("topology", path)


@pytest.mark.parametrize(
    ("title", "time"),
    [
        ("time", "{0}0"),
        ("millis", "{0}000"),
        ("Elapsed (s)", "{0}.5"),
        ("year", "200{0}"),
        ("", "170000000{0}"),
    ],
)
def test_a_running_time_is_neither_a_node_nor_a_value(title, time, write):
    wide = f"{title},a,b\n" * bool(title) + each_of_five(time + ",2{0}.5,3.5")
    assert read("values", write(wide), {}) == [3.5, 25.5]
    with pytest.raises(InputError, match="history of one sensor"):
        read("values", write(f"{title},a\n" * bool(title) + each_of_five(f"{time},2.5")), {})


@pytest.mark.parametrize(
    "text",
    [
        "time,a,b\n" + each_link("17:0{row},{},{}"),
        each_link("9:0{row}:30 {} {}"),
        each_link("{row} {row}00 {} {}"),
    ],
)
def test_contacts_at_clocks_or_after_a_row_number(text, write):
    truth = {(k, frozenset(map(str, link))) for k, link in enumerate(LINKS)}
    assert truth in readings("trace", write(text))


def test_clocks_that_run_backwards_are_no_nodes(write):
    with pytest.raises(InputError, match="Give each its date"):
        read("trace", write("23:58,1,2\n23:59,2,3\n0:01,3,4"), {})


@pytest.mark.parametrize("header", ["", ",left,right\n"])
def test_worded_links_after_a_row_number_need_no_option(header, write):
    links = [("ash", "elm"), ("ash", "fir"), ("ash", "oak"), ("elm", "yew"), ("fir", "oak")]
    text = header + "".join(f"{row},{a},{b}\n" for row, (a, b) in enumerate(links))
    assert read("topology", write(text), {}) == set(map(frozenset, links))


@pytest.mark.parametrize("header", ["", "device,port,neighbor,neighbor_port\n"])
def test_ports_are_not_taken_for_the_nodes(header, write):
    rows = (f"s{a},eth{k},s{b},eth{k + 1}\n" for k, (a, b) in enumerate(LINKS))
    truth = {frozenset(f"s{k}" for k in link) for link in LINKS}
    assert readings("topology", write(header + "".join(rows)))[0] == truth


@pytest.mark.parametrize("above", ["Edges\n", "Links:\n", "Nodes: n1 n2 n3 n4 n5\n"])
def test_a_title_or_label_is_no_node(above, write):
    assert check(topology=write(above + each_link("n{} n{}"))).nodes == 5


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("id,time,a,b", "{k},2026-01-01 10:{k:02},{k}.5,3.5"),
        ("sim_time,a,b", "{k}.25,{k}.5,3.5"),
        ("a,b,millis", "{k}.5,3.5,{k}00"),
        ("millis,a,b\n-,V,V", "{k}00,{k}.5,3.5"),
        ("year,doy,a,b", "2026,{k},{k}.5,3.5"),
        ("#YY MM DD hh mm a b", "2026 01 01 {k:02} 00 {k}.5 3.5"),
    ],
)
def test_logs_whose_first_columns_count_or_date_the_rows(header, row, write):
    path = write("\n".join([header, *(row.format(k=k) for k in range(1, 13))]))
    assert [3.5, 12.5] in readings("values", path)


@pytest.mark.parametrize("header", ["", "topic value\n"])
def test_a_log_without_times_is_read_in_the_order_of_its_rows(header, write):
    path = write(header + "a 1.5\nb 2.5\na 4.5\nc 3.5\nb 0.5")
    assert (
        readings("values", path)[0] == read("values", path, {"time_column": 0}) == [0.5, 3.5, 4.5]
    )


@pytest.mark.parametrize(
    "text",
    [
        "i,j,time_in,time_out\n" + each_link("{},{},{row}00,{row}15"),
        each_link("a contact +{row}00 +{row}15 {} {} 9600"),
    ],
)
def test_a_contact_keeps_its_end_and_a_keyword_is_no_node(text, write):
    # Without a length for the rounds, each start and each end begins one.
    truth = {(2 * k, frozenset(map(str, link))) for k, link in enumerate(LINKS)}
    assert truth in readings("trace", write(text))


@pytest.mark.parametrize("row", ["{row} 1:1{} 1:1{}", "1:1{},1:1{},{row}"])
def test_names_that_look_like_clocks_stay_names(row, write):
    truth = {(k, frozenset(f"1:1{end}" for end in link)) for k, link in enumerate(LINKS)}
    assert read("trace", write(each_link(row)), {}) == truth
