"""Steps are compiled once for each set of types, and only as parts of kernels."""

import numpy as np
import pytest

from bvcr.kernels.lanes import load, total
from bvcr.runtime import compiled


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))


def test_constants_do_not_multiply_a_step():
    scaled = compiled.step(lambda value, factor: value * factor)
    twice_removed = compiled.step(lambda value: scaled(value, 2) + scaled(value, 3))
    assert compiled.kernel(lambda value: twice_removed(value) + scaled(value, 5))(1.5) == 15
    assert len(scaled.signatures) == 1


def test_a_step_may_still_need_a_constant():
    leading = compiled.step(lambda values, width: total(load(values, 0, width)))
    assert compiled.kernel(lambda values: (leading(values, 4), leading(values, 8)))(np.arange(8.0)) == (6, 28)


def test_a_kernel_serves_both_python_and_other_kernels():
    inner = compiled.kernel(lambda value: value + 1)
    outer = compiled.kernel(lambda value: 2 * inner(value))
    assert outer(3) == 8 and not inner.signatures
    assert inner(3) == 4


def test_a_later_numba_compiles_in_its_own_way(monkeypatch):
    monkeypatch.setattr(compiled, "NEWEST_KNOWN_NUMBA", (0, 0))
    leading = compiled.step(lambda values: total(2.0 * load(values, 0, 4)))
    doubled = compiled.kernel(lambda values: leading(values))
    assert doubled(np.arange(8.0)) == 12 and type(doubled).__module__.startswith("numba")
