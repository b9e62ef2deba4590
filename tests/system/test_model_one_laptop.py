"""The operation fuzzer (harness/fuzzer.py): the mount and a plain folder give the same results.

STAGEFS_MODEL_SEEDS and STAGEFS_MODEL_STEPS make it longer, and STAGEFS_SEED is the first seed.
"""
import os

import pytest

from harness.fuzzer import compare_with_a_plain_folder

FIRST_SEED = int(os.environ.get("STAGEFS_SEED", 0))
SEEDS = range(FIRST_SEED, FIRST_SEED + int(os.environ.get("STAGEFS_MODEL_SEEDS", 2)))
STEPS = int(os.environ.get("STAGEFS_MODEL_STEPS", 2500))


@pytest.mark.timeout(300 + STEPS // 10)
@pytest.mark.parametrize("seed", SEEDS)
def test_the_mount_behaves_like_a_plain_folder(world, seed):
    compare_with_a_plain_folder(world, seed, STEPS)
