"""Programs written against a release keep working: its names, arguments, records and flags."""

import argparse
import functools
import json
import pickle
from pathlib import Path
from typing import NamedTuple

import jax
import pytest

import wscjax as wsc
from scripts import interface_snapshot as snapshot

FIXTURES = Path(__file__).parent / "fixtures"
RELEASES = ("5e988d2", "28306fb")


def breaks(released, present):
    """What a program written against `released` could no longer do."""
    found = []
    for name, old in released.items():
        if name not in present:
            found.append(f"{name} is gone")
            continue
        for aspect, before in old.items():
            now = present[name].get(aspect)
            if now is None and aspect == "choices":
                continue  # any value is allowed
            if now is None or not STILL_SERVES[aspect](before, now):
                found.append(f"{name}, {aspect}: was {before}, is {now}")
    return found


class Argument(NamedTuple):
    kind: str
    name: str
    default: str  # empty if there is none

    @classmethod
    def parse(cls, text):
        kind, rest = text.split(" ", 1)
        return cls(kind, *rest.partition("=")[::2])


def takes_every_call(before, now):
    before, now = list(map(Argument.parse, before)), list(map(Argument.parse, now))
    named, matched = {new.name: new for new in now}, []
    for place, old in enumerate(before):
        if old.kind == "VAR_KEYWORD":
            new = next((new for new in now if new.kind == old.kind), None)
        elif old.kind == "KEYWORD_ONLY":
            new = named.get(old.name)
        else:
            new = now[place] if place < len(now) else None
        if new is None or not stands_in_for(old, new):
            return False
        matched.append(new)
    return all(new.default or new.kind.startswith("VAR") for new in now if new not in matched)


def stands_in_for(old, new):
    if old.kind.startswith("VAR"):
        return new.kind == old.kind
    # "..." is the default of a key of **limits, which the signature does not show.
    same_default = new.default if old.default == "..." else old.default in ("", new.default)
    same_name = new.name == old.name or old.kind == "POSITIONAL_ONLY"
    return same_default and same_name and new.kind in (old.kind, "POSITIONAL_OR_KEYWORD")


STILL_SERVES = {
    "arguments": takes_every_call,
    "unpacks to": lambda before, now: before == now,
    "attributes": lambda before, now: set(before) <= set(now),
    "choices": lambda before, now: set(before) <= set(now),
    "required": lambda before, now: set(now) <= set(before),
    "takes": lambda before, now: now in (before, *{1: "?+*", "+": "*", "?": "*"}.get(before, "")),
}


@pytest.mark.parametrize("release", RELEASES)
def test_the_released_interface_holds(release):
    released = json.loads((FIXTURES / f"release-{release}" / "interface.json").read_text())
    found = breaks(released, snapshot.interface())
    assert not found, "\n".join(found)


def released(cx, k=1, *, solver="auto"):
    return cx


@pytest.mark.parametrize(
    ("function", "fine"),
    [
        (jax.jit(released), True),
        (functools.wraps(released)(lambda *args, **kwargs: 0), True),
        (lambda cx, k=1, new=0, *, other=0, solver="auto": 0, True),
        (lambda cx=None, k=1, solver="auto": 0, True),
        (lambda cx, new=0, k=1, *, solver="auto": 0, False),
        (lambda cx, k=1, *, new, solver="auto": 0, False),
        (lambda cx, order=1, *, solver="auto": 0, False),
        (lambda cx, k=0, *, solver="auto": 0, False),
        (lambda cx, *, k=1, solver="auto": 0, False),
        (lambda cx, /, k=1, *, solver="auto": 0, False),
        (lambda cx, k=1: 0, False),
    ],
)
def test_which_signatures_break_a_call(function, fine):
    assert takes_every_call(snapshot.arguments(released), snapshot.arguments(function)) == fine


def test_a_record_may_gain_an_attribute_but_no_field():
    class Released(NamedTuple):
        flow: float

    class Longer(NamedTuple):
        flow: float
        converged: bool = True

    class WithAttribute(Released):
        converged = True

    before, longer, richer = (
        dict(snapshot.of_class("Result", kind)) for kind in (Released, Longer, WithAttribute)
    )
    assert breaks(before, longer) == ["Result, unpacks to: was ['flow'], is ['flow', 'converged']"]
    assert breaks(before, richer) == []


@pytest.mark.parametrize(
    ("flag", "settings", "fine"),
    [
        ("--method", {"choices": "abc", "default": "c"}, True),
        ("--method", {"choices": "a"}, False),
        ("--method", {"choices": "ab", "required": True}, False),
        ("--method", {"action": "store_true"}, False),
        ("--way", {"choices": "ab"}, False),
    ],
)
def test_which_flags_break_a_command(flag, settings, fine):
    before, now = argparse.ArgumentParser(), argparse.ArgumentParser()
    before.add_argument("--method", choices="ab")
    now.add_argument(flag, **settings)
    assert (not breaks(*(dict(snapshot.of_command("learn", p)) for p in (before, now)))) == fine


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("estimators.denoising", "Denoised"),
        ("estimators.filter_fit", "FittedFilter"),
        ("estimators.flow", "FlowEstimate"),
        ("estimators.gaussian", "FlowModel"),
        ("estimators.gaussian", "Interpolated"),
        ("estimators.selection", "TriangleSelection"),
        ("estimators.weights", "LearnedWeights"),
        ("files.flows", "FlowTable"),
    ],
)
def test_pickles_find_the_records_that_moved(module, name):
    assert pickle.loads(f"cwscjax.{module}\n{name}\n.".encode()) is getattr(wsc, name)
