"""Files of format version 12 open in every release. Neither they nor these values may change."""

from pathlib import Path

from numpy.testing import assert_allclose

import jaxlangevin as jl


def test_two_variables_with_heavy_shocks_at_uneven_times_give_what_they_gave():
    joint, at = jl.load(Path(__file__).parent / "version12/joint-heavy-uneven.npz"), [0.5, -0.2]
    wanted = [
        [-0.55345563, 0.366061049],
        [-0.672289794, 0.250954896],
        [-0.434621466, 0.481167202],
        [2.133031376, 0.026714082],
        [0.026714082, 1.543002252],
    ]
    assert_allclose([joint.drift(at), *joint.drift_band(at), *joint.intensity(at)], wanted, 1e-7)
    for words in ("4.04 degrees of freedom", "9.9 degrees of freedom", "uneven steps"):
        assert words in str(joint)
