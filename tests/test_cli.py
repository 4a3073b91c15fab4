import json
import math
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import rareq
from rareq import Overflow
from rareq.cli import main

NETWORK = rareq.tandem(1, [4, 2], names=["router", "switch"])
OVERFLOW = Overflow(NETWORK, 12)
LOSSY = rareq.tandem(1, [4, 2], capacities=[4, 6])
HOSTILE = "\x1b[2J$\\frac$\u202e<b>é"


@pytest.fixture(autouse=True)
def models(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rareq.save(NETWORK, "network.toml")
    rareq.save(OVERFLOW, "overflow.toml")
    rareq.save(LOSSY, "lossy.json")
    rareq.save(rareq.tandem(1, [4, 2], names=[HOSTILE, "0"]), "names.toml")


@pytest.fixture
def run(capsys):
    def run(line, code=0):
        try:
            returned = main(line.split())
        except SystemExit as stop:
            returned = stop.code
        printed = capsys.readouterr()
        assert returned == code, printed.err
        return printed

    return run


def timeless(record):
    return {key: value for key, value in record.items() if key != "seconds"}


@pytest.mark.parametrize(
    ("line", "call"),
    [
        ("estimate overflow.toml --seed 1", lambda: rareq.estimate(OVERFLOW, rng=1)),
        (
            "estimate --level 5 network.toml --nodes Switch --method crude --cycles 1e4 --seed 2 --workers 2",
            lambda: rareq.estimate(Overflow(NETWORK, 5, nodes=[1]), method="crude", cycles=10_000, rng=2),
        ),
        (
            "exact overflow.toml --level none,6 --start 1 1 --until-empty 1",
            lambda: rareq.exact(Overflow(NETWORK, [None, 6], start=[1, 1], until_empty=[1])),
        ),
        ("exact names.toml --level 5 --nodes 0", lambda: rareq.exact(Overflow(NETWORK, 5, nodes=[1]))),
        (
            "time overflow.toml --seed 1 --relative-error 5%",
            lambda: rareq.mean_time_to_overflow(OVERFLOW, rng=1, relative_error=0.05),
        ),
        ("tail overflow.toml --nodes switch", lambda: rareq.queue_tail(Overflow(NETWORK, 12, nodes=[1]))),
        ("within overflow.toml --time 1e3", lambda: rareq.overflow_within(OVERFLOW, 1000)),
        (
            "within overflow.toml --time 2 --stationary --method reversal --seed 1",
            lambda: rareq.overflow_within(OVERFLOW, 2, stationary=True, method="reversal", rng=1),
        ),
        ("loss lossy.json --cause full --seed 1", lambda: rareq.loss_probability(LOSSY, cause="full", rng=1)),
        ("loss network.toml --capacities 4,6", lambda: rareq.loss_probability(LOSSY)),
        (
            "loss lossy.json --servers 2 --capacities 1=none",
            lambda: rareq.loss_probability(rareq.tandem(1, [4, 2], servers=2, capacities=[4, None])),
        ),
        (
            "tail overflow.toml --servers 2 Switch=inf --capacities none 30",
            lambda: rareq.queue_tail(
                Overflow(rareq.tandem(1, [4, 2], servers=[2, math.inf], capacities=[None, 30]), 12)
            ),
        ),
        ("loss lossy.json --nodes 1 --seed 1", lambda: rareq.loss_probability(LOSSY, nodes=[1], rng=1)),
        ("wait overflow.toml --time 3 --node switch", lambda: rareq.waiting_tail(NETWORK, 3, node=1)),
        ("wait network.toml --quantile 99% --node 0", lambda: rareq.waiting_quantile(NETWORK, 0.99, node=0)),
        ("response lossy.json --time 9", lambda: rareq.response_tail(LOSSY, 9)),
        ("response network.toml --quantile 0.5", lambda: rareq.response_quantile(NETWORK, 0.5)),
    ],
)
def test_a_command_prints_what_its_function_returns(run, line, call):
    printed, expected = run(f"{line} --json"), call()
    assert timeless(json.loads(printed.out)) == timeless(expected.to_dict()) and not printed.err
    assert run(line).out.split("(")[0] == str(expected).split("(")[0]


@pytest.mark.parametrize(
    ("line", "call"),
    [
        ("sweep network.toml --levels 3,4 10:20:5", lambda: rareq.sweep(OVERFLOW, [3, 4, 10, 15, 20], rng=1)),
        (
            "sweep network.toml --levels 3 --question tail",
            lambda: rareq.sweep(OVERFLOW, [3], question=rareq.queue_tail),
        ),
        (
            "sweep network.toml --levels 3 --question mean_time_to_overflow",
            lambda: rareq.sweep(OVERFLOW, [3], question=rareq.mean_time_to_overflow),
        ),
        ("response network.toml --time 1 5", lambda: rareq.response_tail(NETWORK, [1, 5])),
        ("sweep network.toml --level 50", lambda: rareq.sweep(OVERFLOW, range(5, 51, 5), rng=1)),
        (
            "compare overflow.toml --methods exact reversal",
            lambda: rareq.compare(OVERFLOW, ["exact", "reversal"], rng=1),
        ),
    ],
)
def test_a_table_prints_as_its_records(run, line, call):
    records = json.loads(run(f"{line} --seed 1 --json").out)
    assert list(map(timeless, records)) == list(map(timeless, call().records()))


@pytest.mark.parametrize(
    ("target", "call"),
    [
        ("--probability 1e-6 --nodes router", lambda: rareq.smallest_level(NETWORK, 1e-6, nodes=[0], method="exact")),
        ("--loss 1e-3", lambda: rareq.size_buffers(NETWORK, 1e-3, method="exact")),
        ("--total 12", lambda: rareq.allocate_buffers(NETWORK, 12, method="exact")),
    ],
)
def test_size(run, target, call):
    line, expected = f"size network.toml {target} --method exact", call()
    printed = json.loads(run(f"{line} --json").out)
    assert printed["size"] == json.loads(json.dumps(expected.size))
    assert printed["estimate"]["value"] == expected.estimate.value
    words = f"level {expected.size}" if "--probability" in target else f"switch: capacity {expected.size[1]}"
    assert words in run(line).out


def test_servers(run):
    rareq.save(rareq.tandem(10 / 3, [1 / 3, 1], servers=[1, float("inf")], names=["agents", "survey"]), "calls.toml")
    line = "servers calls.toml --probability 20% --waiting 0.3333"
    assert run(line).out.startswith("agents: servers 14\nsurvey: servers inf\n")
    assert json.loads(run(f"{line} --json").out)["size"] == [14, None]
    assert "No number of servers" in run("servers calls.toml --probability 1e-3 --response 1", 2).err


def test_describe(run):
    expected = rareq.describe(rareq.tandem(1, [4, 2], servers=[1, 3], capacities=2, names=NETWORK.names))
    line = "describe overflow.toml --servers switch=3 --capacities 2"
    assert tuple(run(line)) == (f"{expected}\n", "")
    printed = run(f"{line} --json")
    assert json.loads(printed.out) == expected.records() and "below its 3 servers" in printed.err


def test_a_slip_is_told_on_standard_error(run):
    printed = run("loss network.toml")
    assert printed.out.startswith("0 of arrivals lost") and printed.err.startswith("rareq: warning: The loss is 0")


def test_a_delay_needs_a_node_and_one_question(run):
    assert "--node" in run("wait network.toml --time 1", 2).err
    assert "--quantile" in run("response network.toml", 2).err
    assert "--time only" in run("response network.toml --quantile 0.9 --plot tail.png", 2).err


def test_export(run):
    assert run("export overflow.toml").out == rareq.to_prism(OVERFLOW)
    assert run("export network.toml --to toml").out == Path("network.toml").read_text()
    assert not run("export network.toml --level 12 --output copy.json").out
    assert rareq.load("copy.json") == OVERFLOW


@pytest.mark.parametrize("line", ["estimate", "sweep", "compare --methods reversal"])
def test_plot(run, line):
    pytest.importorskip("matplotlib")
    command, *options = line.split()
    assert run(f"{command} names.toml --level 12 {' '.join(options)} --seed 1 --plot picture.PNG").out
    assert Path("picture.PNG").read_bytes().startswith(b"\x89PNG")


def test_a_missing_extra_is_reported_before_the_run(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    printed = run("sweep overflow.toml --plot picture.png", 2)
    assert 'pip install "rareq[plot]"' in printed.err and not printed.out


def test_a_run_that_does_not_converge_warns_on_standard_error(run):
    printed = run("estimate network.toml --level 100 --method crude --max-seconds 0.05 --json", 1)
    assert json.loads(printed.out)["converged"] is False
    assert printed.err.startswith("rareq: warning: ") and "max_seconds" in printed.err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "COMMAND"),
        ("estimate absent.toml", "absent.toml: No such file"),
        ("estimate network.toml", "Add --level"),
        ("estimate network.toml --level 2.5", "not a whole number"),
        ("estimate network.toml --level 0", "level must be"),
        ("estimate overflow.toml --nodes swich", "--nodes holds 'swich'.*Did you mean 'switch'"),
        ("estimate overflow.toml --method reversl", "Did you mean 'reversal'"),
        ("estimate overflow.toml --relative-error 5", "relative_error"),
        ("estimate overflow.toml --seed -1", "at least 0"),
        ("sweep overflow.toml --levels 20:10", "FIRST:LAST:STEP"),
        ("sweep overflow.toml --level 5,5", "--levels"),
        ("sweep overflow.toml --plot overflow.toml", "name of a picture|install"),
        ("sweep overflow.toml --plot needs-latex.pgf", "name of a picture|install"),
        ("sweep overflow.toml --plot absent/picture.png", "does not exist|install"),
        ("loss network.toml --servers 1 2 3", "3 counts, and the network has 2 nodes"),
        ("loss network.toml --servers 0", "--servers.*at least 1"),
        ("loss network.toml --servers swich=2", "Did you mean 'switch'"),
        ("loss network.toml --servers switch=2 1=3", "twice"),
        ("loss network.toml --capacities 1,000", "thousands mark"),
        ("loss network.toml --capacities switch=1,500", "thousands mark"),
        ("exact network.toml --level 1,050", "thousands mark"),
        ("sweep network.toml --levels 1,050", "thousands mark"),
        ("loss network.toml --capacities 2.5", "not a whole number"),
        ("size network.toml --loss 1e-3 --capacities 5", "find the capacities"),
        ("sweep overflow.toml --question loss", "invalid choice"),
        ("size network.toml", "--probability --loss --total"),
        ("size network.toml --loss 1e-3 --nodes 0", "--probability only"),
        ("export overflow.toml --output model.xyz", "Add --to"),
        ("export overflow.toml --output absent/model.sm", "absent/model.sm: No such file"),
    ],
)
def test_a_mistake_gets_a_message_and_exit_code_2(run, line, message):
    printed = run(line, 2)
    assert re.search(message, printed.err) and not printed.out


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("size names.toml --total 6 --method exact", 0),
        ("describe names.toml --servers 3 --capacities 2", 0),
        ("export names.toml --level 3", 0),
        ("export names.toml --to json", 0),
        ("export names.toml --to toml", 0),
        ("exact names.toml --level 3 --nodes \x1b[0m", 2),
        ("exact \x1b[2J.toml", 2),
    ],
)
def test_no_control_character_reaches_the_terminal(run, line, code):
    printed = "".join(run(line, code))
    assert printed and printed.replace("\n", "").isprintable()


def test_several_times_print_a_table_and_draw_it(run):
    pytest.importorskip("matplotlib")
    rows = json.loads(run("within overflow.toml --time 1 1e6 --json --plot times.png").out)
    assert [(row["time"], row["value"]) for row in rows] == [
        (time, rareq.overflow_within(OVERFLOW, time).value) for time in (1, 1e6)
    ]
    with open("times.png", "rb") as picture:
        assert picture.read(4) == b"\x89PNG"
    assert "at least 0" in run("within overflow.toml --time -1", 2).err


def test_help_and_version(run):
    assert run("--version").out == f"rareq {rareq.__version__}\n"
    overview = run("--help").out
    for command in ("estimate", "exact", "compare", "sweep", "time", "tail", "within", "loss", "size", "export"):
        assert f"\n    {command} " in overview and f"usage: rareq {command}" in run(f"{command} --help").out


def test_ctrl_c(run, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(rareq, "estimate", interrupt)
    assert "interrupted" in run("estimate overflow.toml", 130).err


def test_as_a_module_on_an_ascii_terminal():
    environment = {**os.environ, "PYTHONIOENCODING": "ascii", "PYTHONPATH": str(Path(rareq.__file__).parent.parent)}
    command = [sys.executable, "-m", "rareq", "estimate", "overflow.toml", "--method", "reversal"]
    assert b" +- " in subprocess.run(command, env=environment, capture_output=True, check=True).stdout
