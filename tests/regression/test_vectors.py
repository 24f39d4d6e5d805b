"""The vector engine's building blocks, and the whole of it on narrower registers."""

import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from pyro_stargp.regression.simd.cursors import cursor
from pyro_stargp.regression.simd.functions import exp2
from pyro_stargp.regression.simd.launch import aligned
from pyro_stargp.regression.simd.target import WIDTH, register_shape

ON_OTHER_CPU = """
from pyro_stargp.regression.simd.target import WIDTH
from tests.autoregression import programs, test_stages
from tests.margins import test_compiled_margin as margins
from tests.regression.cases import assert_all_close, everything, random_case

test_stages.test_the_engines_agree_far_into_the_tails(programs.random_program(programs.ATOMS["several"]), 4.0)
margins.test_both_directions_agree_with_torch(margins.ALL_LINKS["rain"], True)
for n in (0, 1, 6, 14):
    case = random_case(size=21, n=n, m=4, columns=4, frames=5, ranked=False, nested=True)
    assert_all_close(everything(case, "simd"), everything(case, "torch"))
print(WIDTH)
"""


def test_exp2_is_accurate_over_its_range():
    @numba.njit
    def apply(numbers):
        for i in range(numbers.size // WIDTH):
            cursor(numbers)[i] = exp2(cursor(numbers)[i])

    numbers = aligned(1, 5000)
    numbers[:] = x = np.linspace(-1000, 1000, numbers.size)
    apply(numbers)
    np.testing.assert_allclose(numbers[0], np.exp2(x), rtol=1e-15)


@pytest.mark.parametrize(
    ("machine", "features", "bits", "registers"),
    [
        ("x86_64", "+avx,+avx2,+avx512f", 512, 32),
        ("AMD64", "+avx,+avx2,-avx512f", 256, 16),
        ("x86_64", "+sse2,-avx", 128, 16),
        ("arm64", "", 128, 32),
        ("aarch64", "+neon", 128, 32),
    ],
)
def test_the_tile_is_the_largest_that_fits_the_registers(machine, features, bits, registers):
    width, tile = register_shape(machine, features)
    assert 64 * width == bits
    assert tile**2 + tile + 1 <= registers < (tile + 1) ** 2 + tile + 2


@pytest.mark.slow
@pytest.mark.skipif(WIDTH == 2, reason="this CPU has no narrower vectors")
def test_engines_agree_on_narrower_registers():
    """The child shares this process's disk cache, so it also shows that the cache keeps CPUs apart."""
    name, features = ("haswell", "+avx,+avx2,+fma") if WIDTH == 8 else ("generic", "")
    child = subprocess.run(
        [sys.executable, "-c", ON_OTHER_CPU],
        env={**os.environ, "NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert child.returncode == 0, child.stderr
    assert int(child.stdout) == WIDTH // 2
