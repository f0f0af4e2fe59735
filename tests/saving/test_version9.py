"""Files of format version 9 open in every release. Neither they nor these values may change."""

from pathlib import Path

from numpy.testing import assert_allclose

import jaxlangevin as jl


def test_a_fit_of_two_variables_gives_what_it_gave_when_it_was_saved():
    joint, at = jl.load(Path(__file__).parent / "version9/joint.npz"), [0.5, -0.2]
    wanted = [
        [-0.0586863918, 1.21394535],
        [-0.152754854, 1.12311028],
        [0.0347168492, 1.30522446],
        [0.915115391, 0.492626065],
        [0.492626065, 0.994811087],
        [0.770412046, 0.413232812],
        [0.452571446, 0.570652126],
        [0.0210275127, 0.0106373495],
        [0.0722399481, 0.0701609303],
        [1.96084438, 2.16800371],
    ]
    fields = joint.drift(at), *joint.drift_band(at), *joint.intensity(at)
    noise = joint.intensity_band(at)[0][0], joint.hidden["y"][0].theta_interval()
    others = [*joint.noise_sd.values()], joint.parameters["matrix"].error[0]
    assert_allclose([*fields, *noise, *others, joint.circulation.interval], wanted, 1e-7)
