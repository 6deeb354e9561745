"""The package is right without any of its tricks, and skips each that this JAX cannot do."""

import ast
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtdoa as jt
from jaxtdoa._batch import xla

rng = np.random.default_rng(0)
STATIONS = np.array([[0.0, 0], [100, 0], [0, 100], [100, 100], [50, 130]])
MODEL = jt.Model(jt.Stations(STATIONS), [jt.Range(0.5, bias=False)])
RANGES = np.linalg.norm(rng.uniform(0, 100, (1000, 1, 2)) - STATIONS, axis=-1) + 0.5 * rng.normal(size=(1000, 5))
RANGES[::97] = rng.uniform(0, 300, RANGES[::97].shape)
RANGES[1::50, 2:], RANGES[2::50], RANGES[3::50, 0] = np.nan, np.nan, np.inf


def both_ways(function, monkeypatch):
    tuned = function()
    monkeypatch.setattr(xla, "ALL_OFF", True)
    assert "per_target" not in str(jax.make_jaxpr(lambda: jt.predict(MODEL, jt.State([1.0, 2.0])))())
    return tuned, function()


def test_fixes_statuses_and_gradients_agree_with_the_switch_off(monkeypatch):
    def loss(model, ranges):
        fix = jt.solve(model, [ranges])
        return jnp.where(fix.ok, fix.position.sum(-1) + fix.covariance.position[:, 0, 0] + fix.chi2, 0).sum(), fix

    run = jax.grad(loss, (0, 1), has_aux=True)
    (tuned_slopes, tuned), (slopes, fix) = both_ways(lambda: run(MODEL, RANGES), monkeypatch)
    assert len(set(fix.status.tolist())) >= 5
    np.testing.assert_array_equal(fix.status, tuned.status)
    for plain, fast in zip(*map(jax.tree.leaves, (fix, tuned)), strict=True):
        np.testing.assert_allclose(plain[fix.ok], fast[fix.ok], atol=1e-6)
    for plain, fast in zip(*map(jax.tree.leaves, (slopes, tuned_slopes)), strict=True):
        np.testing.assert_allclose(plain, fast, rtol=1e-6, atol=1e-6, equal_nan=False)


def test_transforms_and_empty_batches_agree_with_the_switch_off(monkeypatch):
    def ranges(position):
        return jt.predict(MODEL, jt.State(position))[0]

    def run():
        curvature = jax.jit(jax.vmap(jax.hessian(lambda position: ranges(position).sum())))
        return curvature(STATIONS + 1), ranges(np.zeros((0, 3, 2)))

    for tuned, plain in zip(*both_ways(run, monkeypatch)):
        np.testing.assert_allclose(plain, tuned, strict=True)


# Each group is lost in one process. Its tricks do not hide one another.
LOSSES = [
    {
        "shared values": "del jax.extend.mlir.dialects.stablehlo.MapOp",
        "calls on the caller's thread": "del jax.interpreters.mlir.ModuleContext.add_host_callback",
        "a hook in jax.clear_caches": "del jax.extend.backend.register_backend_cache",
        "its compiler options": "from jaxtdoa._batch.xla import programs as p; p.COMPILER_OPTIONS['xla_unknown'] = 1",
        "quick results": "from jaxtdoa._batch.xla import dispatch; del dispatch._puts",
    },
    {"evaluation by NumPy": "from jaxtdoa._batch.xla import early; del early.translate"},
    {"whole tiles as kernels": "del jax.experimental.xla_metadata.set_xla_metadata"},
    {"flat programs": "from jaxtdoa._batch.xla import flatten; del flatten.Literal"},
    {"its own primitive": "del jax.extend.core.jaxpr_as_fun"},
    {"its own primitive": "del jax.interpreters.ad.is_undefined_primal"},
]
SCRIPT = """
import warnings, equinox, jax, numpy as np
import jax.experimental.xla_metadata, jax.extend.backend, jax.extend.core, jax.extend.mlir.dialects.stablehlo
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    {}
    import jaxtdoa as jt
    model = jt.Model(jt.Stations([[3.0, 4.0], [6.0, 8.0]]), [jt.Range()])
    total = lambda position: jt.predict(model, jt.State(position))[0].sum()
    total(np.zeros((100, 2)))  # NumPy evaluates this, and the larger batch is compiled.
    print(total(np.zeros((5000, 2))) / 50, round(float(jax.jit(jax.grad(total))(np.zeros((100, 2))).sum())))
print(*(warning.message for warning in caught), sep="\\n")
"""


@pytest.mark.parametrize("losses", LOSSES, ids=lambda losses: next(iter(losses)))
def test_each_trick_that_jax_lacks_is_skipped_with_one_warning(python, losses):
    values, *warnings = python(SCRIPT.format("; ".join(losses.values()))).splitlines()
    assert values == "1500.0 -280"
    assert sorted(re.sub("jaxtdoa goes without (.*) on JAX.*", r"\1", line) for line in warnings) == sorted(losses)


def test_the_switch_needs_none_of_jaxs_inner_parts_and_gives_no_warning(python):
    everything = "; ".join(loss for losses in LOSSES for loss in losses.values() if loss.startswith("del jax"))
    assert python(SCRIPT.format(everything), JAXTDOA_TRICKS=0).split() == ["1500.0", "-280"]


def test_only_one_folder_uses_jaxs_inner_parts():
    package, inner = Path(jt.__file__).parent, re.compile(r"\bjax(lib|\.(_src|experimental|extend|interpreters))\b")
    users = set()
    for path in package.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom | ast.Attribute) and inner.search(ast.unparse(node)):
                users.add(path.parent)
    assert {path for path in users if not path.is_relative_to(package / "_batch" / "xla")} == set() != users
