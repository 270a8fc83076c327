"""Compilation, vector lanes and the thread pool."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest
from threadpoolctl import threadpool_info

from bvcr.kernels.rows import exponentiate
from bvcr.runtime.threads import thread_pool

SMALL_KERNEL = """
import numpy as np
from bvcr.kernels.rows import exponentiate
from bvcr.runtime.compiled import announcing_compilation
with announcing_compilation():
    exponentiate(np.zeros(1), out := np.empty(1))
print(out[0])
"""


def run_python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, timeout=300)


def test_only_the_first_process_compiles_and_says_so(tmp_path):
    first, second = (run_python(SMALL_KERNEL, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert first.stdout == second.stdout == "1.0\n"
    assert "compiling" in first.stderr
    assert second.stderr == ""


def test_where_no_folder_is_writable_a_warm_cache_is_read_and_a_cold_one_is_said_to_stay_so(tmp_path):
    refuse = """
import tempfile
def refuse(**options): raise PermissionError
tempfile.TemporaryFile = refuse
"""
    folders = {"NUMBA_CACHE_DIR": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
    cold, _, warm = (run_python(each + SMALL_KERNEL, **folders) for each in (refuse, "", refuse))
    assert cold.stdout == warm.stdout == "1.0\n"
    assert "in every run" in cold.stderr and "first use" not in cold.stderr
    assert warm.stderr == ""


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX limits")
def test_kernels_run_where_the_cache_disk_is_full(tmp_path):
    fill = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))"
    done = run_python(fill + SMALL_KERNEL, NUMBA_CACHE_DIR=str(tmp_path), PYTHONDONTWRITEBYTECODE="1")
    assert done.stdout == "1.0\n"
    assert not list(tmp_path.rglob("*.nb*"))


def test_vector_exp_is_accurate_over_its_whole_range():
    values = np.r_[np.linspace(-708, 709, 99_996), -np.inf, -750, 720, np.inf]
    out = np.empty(len(values))
    exponentiate(values, out)
    np.testing.assert_allclose(out[:-4], np.exp(values[:-4]), rtol=1e-15)
    assert out[-4:].tolist() == [0, 0, np.inf, np.inf]


def test_the_pool_keeps_order_passes_errors_on_and_restores_blas():
    with thread_pool(3):
        pass
    before = threadpool_info()
    with thread_pool(3) as run:
        assert list(run(abs, range(-50, 0))) == list(range(50, 0, -1))
        assert {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"} <= {1}
        with pytest.raises(ZeroDivisionError):
            list(run(lambda value: 1 / value, [1, 0, 2]))
    assert threadpool_info() == before


FORKING = """
import os, signal, polars as pl
{parent}
if os.fork() == 0:
    signal.alarm(60)
    import bvcr.reading, bvcr.runtime.forks
    bvcr.runtime.forks.PATIENCE_SECONDS = {patience}
    try:
        print(bvcr.reading.column_names(dict(a=[1])), flush=True)
    except RuntimeError as error:
        print(error, flush=True)
    os._exit(0)
os.wait()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork and /proc")
def test_a_fork_is_refused_only_if_the_parent_used_polars_though_it_never_imported_bvcr():
    query = "pl.DataFrame({'a': [2, 1]}).group_by('a').len().sort('a')"
    assert "get_context('spawn')" in run_python(FORKING.format(parent=query, patience=0.5)).stdout
    assert run_python(FORKING.format(parent="", patience=30)).stdout == "['a']\n"


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="only x86 has the check")
def test_an_old_processor_is_told_the_cure_before_polars_crashes():
    """polars' own check runs, on a processor that is said to have nothing."""
    old = """
import importlib.util, sys
path = importlib.util.find_spec("polars").submodule_search_locations[0] + "/_cpu_check.py"
spec = importlib.util.spec_from_file_location("polars._cpu_check", path)
check = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(check)
class Nothing(dict):
    __contains__ = lambda *_: True
    __missing__ = lambda *_: False
check._read_cpu_flags = Nothing
from bvcr.cli import main
sys.exit(main(["warm"]))
"""
    done = run_python(old)
    assert done.returncode == 2 and 'pip install "polars[rtcompat]"' in done.stderr
