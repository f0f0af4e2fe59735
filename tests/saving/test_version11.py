"""Files of format version 11 open in every release. Neither they nor these values may change."""

from pathlib import Path

from numpy.testing import assert_allclose

import jaxlangevin as jl


def test_two_variables_with_a_driver_and_a_delay_give_what_they_gave_when_they_were_saved():
    joint, at = jl.load(Path(__file__).parent / "version11/joint-linked.npz"), [0.5, -0.2]
    wanted = [
        [-0.987427699, 0.189935595],
        [-1.07412442, 0.176988664],
        [-0.899509167, 0.202853967],
        [10.277876417, -7.087652205],
        [-7.087652205, 5.2648048],
        [2.471891955, 3.232005636],
        [2.813341734, 0.035981924],
        [65.078199352, 0.159601906],
    ]
    fields = joint.drift(at), *joint.drift_band(at), *joint.intensity(at)
    links = joint.driver.theta_interval(), [joint.driver.theta, joint.delay]
    assert_allclose([*fields, *links, joint.parameters["D2"].value], wanted, 1e-7)
