"""A GPU rounds the factors of a float32 matrix product to ten bits, unless the product asks for all of them."""

import jax
import jax.extend
import numpy as np

import jaxtdoa as jt


def precisions(jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            yield equation.params["precision"]
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from precisions(inner)


def test_every_product_of_a_calibration_and_of_its_gradient_has_the_highest_precision():
    model = jt.Model(jt.Stations([[0.0, 0], [30, 0], [30, 20], [0, 20]], position_sigma=0.1), [jt.Range(0.1)])

    def offsets(ranges):
        return jt.calibrate(model, [ranges], positions=True, noise=True).model.kinds[0].offset.sum()

    found = list(precisions(jax.make_jaxpr(jax.value_and_grad(offsets))(np.ones((6, 4))).jaxpr))
    assert len(found) > 20
    assert set(found) == {(jax.lax.Precision.HIGHEST,) * 2}
