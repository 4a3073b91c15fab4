import csv
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rareq
from rareq.io import load

SAMPLE = Path(__file__).parent / "samples" / "network.csv"
CLEAN = SAMPLE.read_text(encoding="utf-8")
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("sheets") / "sheet.csv"

    def read(content):
        path.write_text(content, encoding="utf-8")
        return load(path)

    read.path = path
    return read


VARIANTS = {
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": "\n".join('"' + line.replace(";", '","') + '"' for line in EUROPEAN.splitlines()),
    "thousands comma": CLEAN.replace("1200", '"1,200"'),
    "thousands point": EUROPEAN.replace("1200", "1.200"),
    "thousands space": EUROPEAN.replace("1200", "1\N{NO-BREAK SPACE}200"),
    "three decimals": EUROPEAN.replace("1,25", "1,250"),
    "percentages and exponents": CLEAN.replace("0.75", "75 %").replace("0.1,", "1.00E-01,"),
    "upper case": CLEAN.replace(CLEAN.splitlines()[0], CLEAN.splitlines()[0].upper()).replace("inf", "Infinity"),
    "spaces": CLEAN.replace(",", " , "),
    "empty rows": "\n,,,\n" + CLEAN.replace("\n", "\n\n,,,,,,,,,,\n"),
    "title": 'Service, by "name; 2024\nArrival and service rates,,,\n\n' + CLEAN,
    "separator line": "sep=;\n" + EUROPEAN,
    "comments": "# rates\n" + CLEAN + "# measured in May, per second, at noon\n",
    "empty columns": "\n".join(f",{line},," for line in CLEAN.splitlines()),
    "short rows": "\n".join(line.rstrip(",") for line in CLEAN.splitlines()),
    "row numbers": "\n".join(f"{k - 1 if k else ''},{line}" for k, line in enumerate(CLEAN.splitlines())),
    "notes": "\n".join(f"{line},{'see 1.5' if k else 'Notes'}" for k, line in enumerate(CLEAN.splitlines())),
    "columns reversed": "\n".join(",".join(line.split(",")[::-1]) for line in CLEAN.splitlines()),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_sheet_as_people_save_it_equals_the_clean_one(read, variant):
    assert read(VARIANTS[variant]) == load(SAMPLE)


def test_nodes_without_names_or_with_awkward_ones(read):
    assert read("arrival,service,1\n1,4,1\n,2,") == rareq.tandem(1, [4, 2])
    assert read("name,arrival,service,1,2\n1,1,4,,1\n2,,2,,") == rareq.tandem(1, [4, 2], names=["1", "2"])
    named = rareq.tandem(1, [4, 2], names=["a", "service"])
    assert read("name,arrival,service,service\na,1,4,1\nservice,,2,") == named
    assert read("name,arrival,service\n#1,1,4\n#2,1,4").names == ("#1", "#2")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name;arrival;service\na;1;1,250", "line 2, column 'service': '1,250' is ambiguous.*1.25.*1250"),
        ("name;arrival;service\na;1;1.250", "ambiguous"),
        ("name;arrival;service\na;0.5;0,7\nb;1;1,250", "line 3.*ambiguous"),
        (CLEAN.replace("0.5", "0,5"), "line 4 has 9 cells.*decimal comma"),
        (CLEAN.replace("4.5", "4.5/s"), "line 2, column 'service': '4.5/s' is not a number"),
        (CLEAN.replace("4.5", "50%"), "'50%' is not a number"),
        (CLEAN.replace("4.5", ""), "line 2 has no service rate"),
        (CLEAN.replace("4.5", "-4.5"), r"service of node 0 \('router'\)"),
        (CLEAN.replace("servers", "severs"), "line 1: The column 'severs'.*mean 'servers'"),
        (CLEAN.replace(",switch,", ",swich,"), "'swich'.*mean 'switch'"),
        (CLEAN.replace(",switch,", ",router,"), "Two columns are headed 'router'"),
        (CLEAN.replace(",switch,", ",,"), "Column 7 holds values but has no heading"),
        (CLEAN.replace("arrival", "arival"), "line 1 lacks the column 'arrival'. Is 'arival'"),
        ("name,arrival,service,servers\na,1,4,1\nservers,0,2,", "could be the routing"),
        ("name,arrival,service\na,1,4\n#b,1,2", "line 3.*a comment or a node"),
        ("name,arrival,service\na,1,4\nb,1,2\nTotal,2,6", "line 4 looks like the total"),
        ("name,arrival,service\na,1,4\n,1,2", "line 3 has no name"),
        ("name,arrival,service", "no rows"),
        ("a,1,4", "No header"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_mistake_or_a_doubt_is_named(read, content, message):
    with pytest.raises(rareq.ModelError, match=f"sheet.csv: .*{message}"):
        read(content)


@settings(derandomize=True, deadline=None, database=None)
@given(
    rates=st.lists(st.floats(1e-9, 1e9), min_size=3, max_size=3),
    name=st.text('ab ,;\t"é\n|', min_size=1).map("<{}>".format),
    delimiter=st.sampled_from(",;\t"),
    mark=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_every_digit_and_name_survives_any_dialect(read, rates, name, delimiter, mark, quoting):
    arrival, first, second, half = (repr(number).replace(".", mark) for number in (*rates, 0.5))
    with open(read.path, "w", newline="", encoding="utf-8") as file:
        rows = [["name", "arrival", "service", name], ["x", arrival, first, half], [name, "", second, ""]]
        csv.writer(file, delimiter=delimiter, quoting=quoting).writerows(rows)
    assert load(read.path) == rareq.Network([rates[0], 0], rates[1:], [[0, 0.5], [0, 0]], names=["x", name])


@pytest.mark.parametrize("end", ["", "\n"])
def test_an_open_quote_does_not_swallow_the_rows_below(tmp_path, end):
    path = tmp_path / "network.csv"
    path.write_text(f'name,arrival,service,notes\na,1,2,"old disk\nb,1,3,{end}')
    with pytest.raises(rareq.ModelError, match="line 2 opens a quote"):
        rareq.load(path)
    for last in ('"two\nlines"', '"new disk'):
        path.write_text(f"name,arrival,service,notes\na,1,2,\nb,1,3,{last}{end}")
        assert rareq.load(path) == rareq.parallel([1, 1], [2, 3], names=["a", "b"])
