"""The kernels' cache is only a saving: whatever is wrong with it, they run."""

import errno
import os
import shutil
from pathlib import Path

import pytest
from numba.core.codegen import JITCPUCodegen

from bvcr.runtime import compiled, kernel_cache


def double(value):
    return 2 * value


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))


def doubled(value):
    """As in a new process: the result, and whether the kernel came from the cache."""
    kernel = compiled.kernel(double)
    return kernel(value), bool(kernel.stats.cache_hits)


def fill_disk(*arguments):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("step", ["write_bytes", "replace"])
def test_a_failing_disk_leaves_kernels_uncached(step, monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        patch.setattr(Path, step, fill_disk)
        assert doubled(3) == (6, False)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
    assert [doubled(3), doubled(3)] == [(6, False), (6, True)]


def test_a_kernel_is_not_mistaken_for_that_of_other_types(tmp_path):
    doubled(3)
    (whole,) = tmp_path.rglob("*.nbc")
    doubled(1.25)
    (other,) = set(tmp_path.rglob("*.nbc")) - {whole}
    shutil.copy(whole, other)
    assert [doubled(1.25), doubled(1.25), doubled(3)] == [(2.5, False), (2.5, True), (6, True)]


def test_each_processor_has_files_of_its_own(tmp_path, monkeypatch):
    doubled(3)
    (own,) = tmp_path.rglob("*.nbc")
    content = own.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(JITCPUCodegen, "magic_tuple", lambda self: ("another", "processor", "+avx512f"))
        assert [doubled(3), doubled(3)] == [(6, False), (6, True)]
    assert len(list(tmp_path.rglob("*.nbc"))) == 2 and own.read_bytes() == content
    assert doubled(3) == (6, True)


def test_a_read_only_cache_is_read_and_the_rest_is_saved_in_the_next(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", os.fspath(tmp_path / "home"))
    doubled(3)
    image, home, _ = kernel_cache.cache_folders()
    monkeypatch.setattr(kernel_cache, "is_writable", lambda folder: folder == home)
    assert [doubled(3), doubled(1.25), doubled(1.25)] == [(6, True), (2.5, False), (2.5, True)]
    assert len(list(image.iterdir())) == len(list(home.iterdir())) == 1


DAMAGE = {
    "empty": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "zeros inside": lambda content: content[:150] + bytes(100) + content[250:],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_made_anew(damage, tmp_path):
    doubled(3)
    (file,) = tmp_path.rglob("*.nbc")
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert [doubled(3), doubled(3)] == [(6, False), (6, True)]
