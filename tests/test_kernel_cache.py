import ast
import importlib
import inspect
import os
import pkgutil
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.extending import is_jitted

import hdfe_models as hm
from hdfe_models.core import kernel_cache

SOURCE = """
from hdfe_models.core.runtime import kernel
STEP = {step}
@kernel
def shifted(value):
    return value + STEP
"""


@pytest.fixture
def module(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "tiny.py").write_text(SOURCE.format(step=1))
    return tmp_path / "tiny.py"


def imported(module):
    """A new dispatcher, as another process would have."""
    return runpy.run_path(str(module), run_name="tiny")["shifted"]


def call(module, value):
    """The answer, and whether its code came from the cache."""
    shifted = imported(module)
    return shifted(value), bool(shifted.stats.cache_hits)


def cached(module):
    return sorted(path for path in (module.parent / "cache").rglob("*") if path.is_file())


def test_content_decides_and_not_the_time_stamp(module):
    assert call(module, 1) == (2, False)
    os.utime(module, (1, 1))
    assert call(module, 1) == (2, True)
    module.write_text(SOURCE.format(step=2))
    os.utime(module, (1, 1))
    assert [call(module, 1), call(module, 1)] == [(3, False), (3, True)]
    assert len(cached(module)) == 1


def test_another_numba_compiles_again(module, monkeypatch):
    call(module, 1)
    monkeypatch.setattr(numba, "__version__", "9.9.9")
    assert call(module, 1) == (2, False)


def test_any_change_in_core_compiles_again(module, monkeypatch):
    core = shutil.copytree(
        Path(kernel_cache.__file__).parent, module.parent / "core", ignore=shutil.ignore_patterns("__pycache__")
    )
    call(module, 1)
    monkeypatch.setattr(kernel_cache, "__file__", str(core / "kernel_cache.py"))
    monkeypatch.setattr(kernel_cache, "_core_digest", kernel_cache._core_digest.__wrapped__)
    assert call(module, 1) == (2, True)
    (core / "lanes.py").write_text((core / "lanes.py").read_text().replace("fadd", "fsub"))
    assert call(module, 1) == (2, False)


def test_a_process_from_before_an_upgrade_does_not_pass_its_code_on(module):
    old = imported(module)
    module.write_text(SOURCE.format(step=2))
    assert old(1) == 2
    assert call(module, 1) == (3, False)


@pytest.mark.parametrize(
    "damage",
    [lambda code: b"", lambda code: code[:100], lambda code: code[:900] + bytes([code[900] ^ 1]) + code[901:]],
    ids=["empty", "cut", "one bit"],
)
def test_a_damaged_file_is_a_miss_and_is_mended(module, damage):
    call(module, 1)
    (path,) = cached(module)
    path.write_bytes(damage(path.read_bytes()))
    assert [call(module, 1), call(module, 1)] == [(2, False), (2, True)]


def test_code_of_another_signature_never_runs(module):
    call(module, 1), call(module, 0.5)
    one, two = cached(module)
    contents = one.read_bytes(), two.read_bytes()
    two.write_bytes(contents[0]), one.write_bytes(contents[1])
    assert [call(module, 1), call(module, 0.5)] == [(2, False), (1.5, False)]


def test_writers_that_overlap_keep_both_signatures(module, monkeypatch):
    def replace_after_another_writer(draft, path):
        monkeypatch.setattr(os, "replace", replace)
        call(module, 0.5)
        replace(draft, path)

    replace = os.replace
    monkeypatch.setattr(os, "replace", replace_after_another_writer)
    call(module, 1)
    assert [call(module, 1), call(module, 0.5)] == [(2, True), (1.5, True)]


def test_a_full_disk_after_an_upgrade(module):
    pytest.importorskip("resource")
    call(module, 1)
    before = cached(module)
    module.write_text(SOURCE.format(step=2))
    script = f"""
import resource, runpy
resource.setrlimit(resource.RLIMIT_FSIZE, (2048, 2048))
shifted = runpy.run_path({str(module)!r}, run_name="tiny")["shifted"]
print(shifted(0.5), shifted(1))
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(module.parent / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment, text=True).split() == ["2.5", "3"]
    assert cached(module) == before
    assert [call(module, 0.5), call(module, 1)] == [(2.5, False), (3, False)]


def test_a_folder_that_vanishes_or_is_blocked(module):
    shifted = imported(module)
    shifted(1)
    shutil.rmtree(module.parent / "cache")
    (module.parent / "cache").write_text("not a folder")
    assert shifted(np.float32(0.5)) == 1.5


def unwatched_names(source):
    """Names that come from our other modules outside `core`, and the constants made from them."""
    statements = ast.parse(source).body
    names = {
        alias.asname or alias.name
        for node in statements
        if isinstance(node, ast.ImportFrom) and node.module.startswith("hdfe_models")
        for alias in node.names
        if not f"{node.module}.{alias.name}".startswith("hdfe_models.core.")
    }
    for node in statements:
        if isinstance(node, ast.Assign | ast.AnnAssign) and node.value and names & names_in(node.value):
            names |= names_in(node) - names_in(node.value)
    return names


def names_in(*nodes):
    return {part.id for node in nodes for part in ast.walk(node) if isinstance(part, ast.Name)}


def test_kernels_use_only_their_own_file_and_core():
    kernels = 0
    for entry in pkgutil.walk_packages(hm.__path__, "hdfe_models."):
        module = importlib.import_module(entry.name)
        for name, member in vars(module).items():
            if is_jitted(member) and member.__module__ == entry.name:
                kernels += 1
                assert isinstance(member._cache, kernel_cache.KernelCache), (entry.name, name)
                used = names_in(*ast.parse(inspect.getsource(member.py_func)).body[0].body)
                assert not used & unwatched_names(inspect.getsource(module)), (entry.name, name)
    assert kernels > 40


def test_the_check_sees_imported_kernels_and_derived_constants():
    source = "from hdfe_models.solver.a import b\nfrom hdfe_models.core import lanes\nC = 2 * b\nD = lanes.AHEAD"
    assert unwatched_names(source) == {"b", "C"}
