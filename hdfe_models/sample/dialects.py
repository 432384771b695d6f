"""Our spelling of what Stata and R users type."""

import re

_FUNCTIONS = {
    "l": "L({})",
    "lag": "L({})",
    "d": "D({})",
    "diff": "D({})",
    "f": "F({})",
    "lead": "F({})",
    "i": "i({}) as a term of its own, not inside code",
    "as.factor": "C({})",
    "relevel": "C({}, Treatment(level))",
    "ifelse": "np.where(condition, a, b)",
    "cond": "np.where(condition, a, b)",
    "is.na": "{}.isna()",
    "ns": "cr({}, df=4)",
}
FOREIGN_KEYWORDS = dict.fromkeys(
    ("vcov", "vce", "se", "robust"), "Write fit(cov_type='HC1') for robust errors, or fit(cluster='firm')."
)


def translate_function(name: str, argument: str) -> str | None:
    spelling = _FUNCTIONS.get(name)
    return spelling and f"{name}() is not known here. Write {spelling.format(argument)}."


def translate_prefix(name: str) -> str | None:
    """Stata's operators, such as i.educ, ib2.educ, c.age and L2.wage."""
    match = re.fullmatch(r"(i|ib|b|c|[LlFfDd])(\d*)\.(.+)", name)
    if match is None:
        return None
    prefix, number, column = match.groups()
    if prefix == "c":
        spelling = column
    elif prefix in ("i", "ib", "b"):
        spelling = f"C({column}, Treatment({number}))" if number else f"C({column})"
    elif prefix in "Dd":
        order = min(int(number or 1), 9)
        spelling = "D(" * order + column + ")" * order
    else:
        spelling = f"{prefix.upper()}({column}{', ' + number if number else ''})"
    return f"Stata's {name} is written {spelling} here."
