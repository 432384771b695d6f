"""Any spelling of an effect finds it."""

from collections.abc import Mapping

from hdfe_models.errors import UnknownNameError, suggest
from hdfe_models.formula.names import find


def resolve_effect(name: str, known: Mapping[str, object]) -> str:
    """An effect's own name, given `worker^firm`, `firm:worker`, `re(firm)` or the like."""

    if name in known:
        return name
    if isinstance(name, str):
        bare = name[3:-1] if name.startswith("re(") else name
        if match := find(bare.replace("^", ":").replace("[[", "[").replace("]]", "]").replace("`", ""), known):
            return match
    raise UnknownNameError(f"The model has no effect {name!r}. {suggest(name, known)}")
