"""Any spelling of an effect finds it."""

from collections.abc import Mapping

from hdfe_models.errors import UnknownNameError, suggest


def resolve_effect(name: str, known: Mapping[str, object]) -> str:
    """An effect's own name, given `worker^firm`, `firm:worker`, `re(firm)` or the like."""

    def canonical(text: str) -> frozenset[str]:
        bare = text[3:-1] if text.startswith("re(") else text
        return frozenset(
            part.strip(" `") for part in bare.replace("^", ":").replace("[[", "[").replace("]]", "]").split(":")
        )

    if name in known:
        return name
    for own in known if isinstance(name, str) else ():
        if canonical(own) == canonical(name):
            return own
    raise UnknownNameError(f"The model has no effect {name!r}. {suggest(name, known)}")
