import equinox as eqx
import jax
import numpy as np

import jaxtdoa as jt


def test_a_method_of_a_users_subclass_is_a_pytree_as_in_any_equinox_module():
    class Drone(jt.State):
        def height(self):
            return self.position[-1]

    drone = Drone([1.0, 2.0, 3.0])
    assert isinstance(drone, eqx.Module)
    np.testing.assert_array_equal(jax.tree.leaves(drone.height), [[1, 2, 3]])
    assert jax.jit(lambda method: method())(drone.height) == 3


def test_a_users_own_attribute_hook_is_inherited():
    class Named(jt.State):
        def __getattribute__(self, name):
            return "drone" if name == "name" else super().__getattribute__(name)

    class Drone(Named):
        pass

    assert Drone([1.0, 2.0]).name == "drone"
