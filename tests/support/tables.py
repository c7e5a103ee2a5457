"""Tables of known graphs, traces and logs, with the decorations of real files mixed in at random.

Each maker takes a random generator, and gives the text, the options to read it with and the truth.
"""

from datetime import datetime, timedelta

import networkx

WORDS = "ash birch cedar elm fir hazel larch maple oak pine rowan yew".split()  # noqa: SIM905
DATES = "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%MZ", "%m/%d/%Y %I:%M:%S %p", "%d-%b-%Y %H:%M", "%s"


def as_text(chance, columns, has_header):
    """`columns` are pairs of a heading and its cells."""
    rows = [[title for title, _ in columns]] * has_header
    rows += [[*map(str, row)] for row in zip(*(cells for _, cells in columns))]
    is_plain = all(cell and " " not in cell for row in rows for cell in row)
    separator = chance.choice(",;\t" + " " * is_plain)
    return "".join(separator.join(row) + "\n" for row in rows), separator


def some(chance, *columns):
    return [column for column in columns if chance.random() < 0.25]


def graph(chance):
    n = chance.randint(5, 12)
    found = networkx.random_labeled_tree(n, seed=chance.randrange(10**6))
    found.add_edges_from(chance.sample(range(n), 2) for _ in range(chance.randint(2, 2 * n)))
    names = chance.choice((WORDS, range(n), range(1, n + 1), [f"n{k}" for k in range(n)]))
    return [(str(names[a]), str(names[b])) for a, b in found.edges]


def link_table(chance):
    links, has_header = graph(chance), chance.random() < 0.5
    m, titles = (
        len(links),
        chance.choice((("source", "target"), ("left", "right"), ("Bus1", "Bus2"))),
    )
    before = some(
        chance,
        (chance.choice(("", "id", "nr")), range(first := chance.randrange(2), first + m)),
        ("label", [f"L{k}" for k in range(m)]),
        ("what", [chance.choice(("edge", "gain"))] * m),
        ("kind", chance.choices(("fibre", "radio"), k=m)),
    )
    after = some(
        chance,
        ("km", [round(chance.uniform(0.5, 99), 2) for _ in range(m)]),
        ("lanes", chance.choices(range(1, 4), k=m)),
        ("note", [""] * m),
        ("since", [f"2020-01-{chance.randint(10, 28)}" for _ in range(m)]),
    )
    text, separator = as_text(chance, [*before, *zip(titles, zip(*links)), *after], has_header)
    nodes = sorted({name for link in links for name in link})
    if not (before or has_header) and chance.random() < 0.4:
        text = f"{len(nodes)}\n{separator.join(nodes)}\n{text}" + "END\n" * chance.randrange(2)
    elif [title for title, _ in before] == ["what"] and not has_header and chance.random() < 0.6:
        floor = chance.choice((("-101.5", "3.5"), ("-105", "4"), ("-105.0", "4.0")))
        text += "".join(separator.join(("noise", name, *floor)) + "\n" for name in nodes)
    return text, "topology", {}, {frozenset(link) for link in links}


def trace_table(chance):
    links, has_header = 2 * graph(chance), chance.random() < 0.5
    starts = [chance.randrange(10_000) for _ in links]
    times = [(chance.choice(("start", "t")), starts)]
    ends = [start + chance.randint(1, 300) for start in starts] if chance.random() < 0.6 else None
    times += [("end", ends)] * bool(ends)
    names = list(zip(chance.choice((("i", "j"), ("who", "whom"))), zip(*links)))
    rssi = some(chance, ("rssi", [-chance.randint(40, 90) for _ in links]))
    columns = [*times, *names, *rssi] if chance.random() < 0.5 else [*names, *times, *rssi]
    truth, zero = set(), min(starts)
    for link, start, end in zip(links, starts, ends or starts):
        first = (start - zero) // 500
        rounds = range(first, max(first, (end - zero - 1) // 500) + 1)
        truth |= {(k, frozenset(link)) for k in rounds}
    return as_text(chance, columns, has_header)[0], "trace", {"round_length": 500}, truth


def _times(chance, minutes):
    form, start = chance.choice(DATES), datetime(2026, 3, 14, 9)
    return [(start + timedelta(minutes=k)).strftime(form) for k in minutes]


def _readings(chance, count):
    return [round(chance.uniform(5, 30), 2) for _ in range(count)]


def _remarks(chance, count):
    return some(
        chance,
        (
            chance.choice(("day_kind", "sky")),
            ["dry"] * (count // 2) + ["wet"] * (count - count // 2),
        ),
        ("owner", ["lab"] * count),
        ("latitude", [""] * count),
        ("Measurement ID", [f"m{k}x" for k in range(count)]),
    )


def wide_log(chance):
    count, sensors = chance.randint(4, 14), WORDS[: chance.randint(2, 3)]
    values = [(name, _readings(chance, count)) for name in sensors]
    others = some(chance, ("humidity", _readings(chance, count)))
    before = some(chance, (chance.choice(("", "entry_id")), range(count)))
    time = chance.choice(("time", "created_at")), _times(chance, range(0, 7 * count, 7))
    parts = [values + others, _remarks(chance, count)]
    chance.shuffle(parts)
    text, separator = as_text(chance, [*before, time, *parts[0], *parts[1]], has_header=True)
    header, rest = text.split("\n", 1)
    if chance.random() < 0.25 and separator != " " and time[1][0][4] in "-/0a":
        heights = ["height", *(str(2 * k) for k in range(header.count(separator)))]
        text = f"{header}\n{separator.join(heights)}\n{rest}"
    options = {"column": ",".join(sensors)} if others else {}
    return text, "values", options, sorted(cells[-1] for _, cells in values)


def long_log(chance):
    n, turns = chance.randint(2, 5), chance.randint(2, 5)
    names = chance.choice((WORDS, range(101, 110)))[:n]
    rows = [(turn, name) for turn in range(turns) for name in names]
    minutes = [5 * turn for turn, _ in rows] if chance.random() < 0.5 else range(len(rows))
    values, has_header = _readings(chance, len(rows)), chance.random() < 0.8
    sensor = chance.choice(("sensor", "Station Name", "probe")), [name for _, name in rows]
    main = [("time", _times(chance, minutes)), sensor]
    chance.shuffle(main)
    before = some(chance, ("", range(len(rows)))) if has_header else []
    columns = [*before, *main, ("celsius", values), *_remarks(chance, len(rows))]
    options = {"column": "celsius"} if has_header and chance.random() < 0.5 else {}
    return as_text(chance, columns, has_header)[0], "values", options, sorted(values[-n:])


def node_table(chance):
    n = chance.randint(4, 12)
    values = _readings(chance, n)
    options = {"topology": networkx.path_graph(WORDS[:n])}
    before = some(chance, (chance.choice(("", "seq", "nr.")), range(1, n + 1)))
    columns = [*before, ("room", WORDS[:n]), ("celsius", values), *_remarks(chance, n)]
    return as_text(chance, columns, has_header=True)[0], "values", options, sorted(values)


MAKERS = link_table, trace_table, wide_log, long_log, node_table
