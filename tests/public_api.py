"""The public surface as data. `python -m tests.public_api COMMIT`, run at a release, records it."""

import dataclasses
import inspect
import json
import sys
from pathlib import Path

import hdfe_models as hm
from tests.fits import every_kind

RECORDS = Path(__file__).parent / "released"


def returned_objects():
    """What public calls hand out, by a name that does not depend on its class."""
    df = hm.simulate(120, 10, move=0.4)
    model = hm.model("lnw ~ x + tenure | worker + firm", df)
    res = model.fit()
    return {
        "model()": model,
        "convergence": res.convergence,
        "effects": res.effects,
        "sample": res.sample,
        "table()": hm.table([res]),
        "mobility()": hm.mobility(df),
        "gelbach()": res.gelbach("lnw ~ x"),
        "variance_decomposition()": res.variance_decomposition(),
        "overidentification": every_kind()["instrumented"].overidentification,
    }


def arguments(function):
    """Each argument's name, kind and default. Builtins have no signature."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [
        [item.name, item.kind.name, None if item.default is item.empty else repr(item.default)]
        for item in parameters
        if item.name != "self"
    ]


def members(owner):
    names = set(dir(owner))
    if dataclasses.is_dataclass(owner):
        names |= {field.name for field in dataclasses.fields(owner)}
    kind = owner if inspect.isclass(owner) else type(owner)
    for name in sorted(names):
        if not name.startswith("_") and not hasattr(Exception, name):
            member = getattr(kind, name, None)
            yield name, arguments(member) if inspect.isroutine(member) else []


def surface():
    exported = {name: getattr(hm, name) for name in hm.__all__}
    api = {name: arguments(member) for name, member in exported.items()}
    owners = {name: member for name, member in exported.items() if inspect.isclass(member)} | returned_objects()
    return api | {f"{title}.{name}": listed for title, owner in owners.items() for name, listed in members(owner)}


if __name__ == "__main__":
    RECORDS.mkdir(exist_ok=True)
    lines = [f"{json.dumps(name)}: {json.dumps(listed)}" for name, listed in surface().items()]
    with open(RECORDS / f"{sys.argv[1]}.json", "x") as file:  # a release's record is never rewritten
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
