"""The caller's own names."""

import re
import sys
from importlib import import_module
from types import FrameType, ModuleType
from typing import Any

import numpy as np
import pandas as pd


class Namespace(dict[str, Any]):
    """The caller's names that a formula mentions. Pickles without those that cannot be pickled."""

    @classmethod
    def of_caller(cls, text: str) -> "Namespace":
        frame: FrameType | None = sys._getframe()
        while frame and frame.f_globals.get("__name__", "").startswith("hdfe_models."):
            frame = frame.f_back
        visible = {"np": np, "pd": pd} | ({**frame.f_globals, **frame.f_locals} if frame else {})
        return cls({name: visible[name] for name in re.findall(r"\w+", text) if name in visible})

    def __reduce__(self) -> tuple[Any, ...]:
        import pickle

        modules = {name: value.__name__ for name, value in self.items() if isinstance(value, ModuleType)}
        values = {}
        for name in self.keys() - modules:
            try:
                pickle.dumps(self[name])
            except (pickle.PicklingError, AttributeError, TypeError):
                continue  # a local function; only predict on new data needs it, and says so
            values[name] = self[name]
        return _restore_namespace, (values, modules)


def _restore_namespace(values: dict[str, Any], modules: dict[str, str]) -> Namespace:
    return Namespace(values | {name: import_module(module) for name, module in modules.items()})
