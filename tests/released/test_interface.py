"""Whatever a release offered is still there."""

import json
from pathlib import Path

import pytest

from tests.released import interface

RECORDS = sorted(Path(__file__).parent.glob("*.json"))


@pytest.fixture(params=RECORDS, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text(encoding="utf-8"))


def broken_calls(before, now):
    """Say how a call that fitted the parameters `before` could fail, or mean something else."""
    places = {name: (n, kind, default) for n, (name, kind, default) in enumerate(now)}
    for n, (name, kind, default) in enumerate(before):
        if name not in places:
            yield f"{name} is gone"
        elif kind.startswith("POSITIONAL") and places[name][:2] != (n, kind):
            yield f"{name} has moved"
        elif default is not None and places[name][2] != default:
            yield f"{name} has another default"
    known = {name for name, _, _ in before}
    for name, kind, default in now:
        if name not in known and default is None and not kind.startswith("VAR"):
            yield f"{name} is new and required"


def test_there_is_a_record():
    assert RECORDS[0].stem == "0.1"


def test_a_broken_call_is_seen():
    a, b = (["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"])
    assert not list(broken_calls([a], [a, b]))
    for now in ([a], [b, a], [a, [*b[:2], "2"]], [a, b, ["c", "KEYWORD_ONLY", None]]):
        assert list(broken_calls([a, b], now))


def test_names_and_arguments(released):
    now = interface.names()
    for path, members in released["names"].items():
        for name, parameters in members.items():
            assert not list(broken_calls(parameters, now[path][name])), (path, name)
    assert released["names"].keys() <= now.keys()


def test_columns_and_meta(released):
    now = interface.tables()
    for name, table in released["tables"].items():
        assert now[name]["columns"][: len(table["columns"])] == table["columns"]
        assert set(table["meta"]) <= set(now[name]["meta"])


def test_options(released):
    now = interface.options()
    for command, options in released["options"].items():
        assert options.items() <= now[command].items()


def test_flags(released):
    assert released["flags"].items() <= interface.flags().items()
