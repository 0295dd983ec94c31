"""The widths of blocks. Results depend on them in their last digits, so they must not drift."""

import pytest

from epijax.compile import widths


@pytest.mark.parametrize(
    ("rows", "runs", "has_jacobian", "expected"),
    [
        (6, 1, False, 64),
        (7, 1, False, 32),
        (13, 1, False, 16),
        (32, 1, True, 16),
        (33, 1, False, 8),
        (33, 1000, True, 1),
        (128, 1, False, 8),
        (129, 8, False, 16),
        (129, 7, False, 1),
    ],
)
def test_blocks_narrow_as_the_model_grows(rows, runs, has_jacobian, expected):
    assert widths.solve_width(64, rows=rows, runs=runs, has_jacobian=has_jacobian) == expected


@pytest.mark.parametrize(
    ("width", "platform", "run_bytes", "result_bytes", "expected"),
    [
        (64, "cpu", 1000, 8, (64, 64)),
        (64, "gpu", 1000, 8, (64, 8192)),
        (1, "gpu", 1000, 8, (64, 1)),
        (64, "cpu", 2**25, 8, (64, 8)),
        (64, "cpu", 2**30, 8, (64, 1)),
        (64, "cpu", 2**15, 2**14, (4, 64)),
    ],
)
def test_a_call_widens_on_a_gpu_and_stays_within_memory(
    width, platform, run_bytes, result_bytes, expected
):
    sizes = {"run_bytes": run_bytes, "result_bytes": result_bytes}
    assert widths.call_shape(width, platform=platform, most_blocks=64, **sizes) == expected
