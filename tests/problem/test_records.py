import copy
import pickle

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


def test_a_pickle_from_before_a_field_was_added_takes_its_default():
    prior = jt.Prior(jt.State([1.0, 2.0]), sigma=jt.State([3.0, 4.0]))
    model = jt.Model(jt.Stations([(0, 0), (1, 0), (0, 1)]), [jt.RangeDifference(0.5, reference=1)], prior=prior)
    old = copy.deepcopy(model)
    added = {"surface", "speed", "speed_sigma", "pairs", "geodetic", "speed_error"}
    for record in (old, old.kinds[0], old.prior, old.prior.mean, old.prior.sigma):
        for name in added & vars(record).keys():
            del vars(record)[name]
    assert eqx.tree_equal(pickle.loads(pickle.dumps(old)), model)
    assert len(jax.tree.leaves(model)) == 4  # As many as were serialised then.
