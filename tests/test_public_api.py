"""A program written against any release keeps working."""

import json

import pytest

from tests.public_api import RECORDS, surface


def breaks(released, current):
    for name, old in released.items():
        if name not in current:
            yield f"{name} is gone"
            continue
        new = {argument: (position, kind, default) for position, (argument, kind, default) in enumerate(current[name])}
        for position, (argument, kind, default) in enumerate(old):
            if argument not in new:
                yield f"{name} lost {argument}"
            elif kind == "POSITIONAL_OR_KEYWORD" and new[argument][:2] != (position, kind):
                yield f"{name} moved {argument}"
            elif default is not None and new[argument][2] != default:
                yield f"{name} changed the default of {argument}"
        for argument in new.keys() - {argument for argument, _, _ in old}:
            if new[argument][2] is None and not new[argument][1].startswith("VAR"):
                yield f"{name} now needs {argument}"


@pytest.mark.parametrize("path", sorted(RECORDS.glob("*.json")), ids=lambda path: path.stem)
def test_released_names_and_arguments_stay(path):
    assert list(breaks(json.loads(path.read_text()), surface())) == []


def test_the_check_sees_each_kind_of_break():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    released = {"gone": [], "lost": [a, b], "moved": [a, b], "default": [b], "needs": [], "grown": [a]}
    current = {"lost": [a], "moved": [b, a], "default": [[*b[:2], "2"]], "needs": [a], "grown": [a, b]}
    assert {text.split()[0] for text in breaks(released, current)} == released.keys() - {"grown"}
