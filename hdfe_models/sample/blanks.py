"""The one rule for values that stand for a missing one."""

from typing import Any

import pandas as pd
from pandas.io.stata import StataMissingValue

# str.strip leaves these: the padding of fixed-width files, zero-width spaces and the byte-order mark.
INVISIBLE = "\0\u200b\u200c\u200d\u2060\ufeff"
_WITHOUT_INVISIBLE = dict.fromkeys(map(ord, INVISIBLE))


def is_blank(value: Any) -> bool:
    """Whether a value is missing, or is how Stata, SAS and text files write a missing one."""
    if isinstance(value, str | bytes):
        return visible_text(value) in ("", ".")
    return isinstance(value, StataMissingValue) or pd.isna(value) is True


def visible_text(value: str | bytes) -> str:
    """The text as it looks: trimmed, and with single spaces between its words."""
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            return repr(value)
    return " ".join((value if value.isprintable() else value.translate(_WITHOUT_INVISIBLE)).split())
