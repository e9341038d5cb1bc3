import sys

import pytest

from tests.system.servers import call, environment, small_book

pytestmark = pytest.mark.system


def test_compiling_ahead_leaves_a_first_run_little_to_compile(tmp_path):
    cache = tmp_path / "numba"
    cold = environment(NUMBA_CACHE_DIR=cache)
    call(sys.executable, "-m", "insurance_assets.stats.precompile", env=cold)
    ahead = set(cache.rglob("*.nbc"))
    call("insurance-assets", "run", small_book(tmp_path), "--store", tmp_path / "s", env=cold)
    late = set(cache.rglob("*.nbc")) - ahead
    assert len(late) < len(ahead) / 3, sorted(file.name for file in late)
