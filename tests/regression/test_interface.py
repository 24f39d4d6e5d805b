"""What `Regressions` promises beyond its formulas: failures, refusals, the cache, devices and processes."""

import multiprocessing
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch

from pyro_stargp.regression import Design, FactorCache, Prior, Rows, batched
from tests.regression.cases import assert_all_close, everything, random_case


@pytest.mark.parametrize(
    ("name", "value"),
    [(name, value) for name in Prior._fields for value in (torch.nan, torch.inf)]
    + [("length", 0.0), ("linear", -50.0), ("constant", 1e30), ("decay", -400.0), ("rate", -1e9)],
)
def test_a_failed_regression_leaves_the_others_alone(backend, name, value):
    case = random_case(n=7)
    healthy = everything(case, backend)
    getattr(case.prior, name)[-1] = value
    results = everything(case, backend)
    assert results["evidence"][-1] == -torch.inf
    for call in ("predict", "leave one out"):
        loc, scale = results[call][:, -1]
        assert (loc == 0).all() and (scale == torch.inf).all()
        torch.testing.assert_close(results[call][:, :-1], healthy[call][:, :-1])
    assert results["draw"][case.design.targets[-1]].isnan().all()
    assert (results["fused gradient"][-1] == 0).all()
    assert all(gradient.isfinite().all() for key, gradient in results.items() if " by " in key)


@pytest.mark.parametrize("name", ["linear", "nonlinear", "decay", "length", "rate"])
@pytest.mark.parametrize("log_value", [-50, 50])
def test_extreme_priors_give_no_nan(backend, name, log_value):
    case = random_case(n=7)
    getattr(case.prior, name).fill_(np.exp(log_value))
    for key, result in everything(case, backend).items():
        if key.startswith(("evidence", "predict", "fused")):
            assert not result.isnan().any(), key


def test_absent_inputs_read_nothing(backend):
    case = random_case()
    inputs = np.where(case.design.inputs >= 0, case.design.inputs + 1, -1)

    def padded(fill):
        table, values = (torch.nn.functional.pad(t, (0, 0, 1, 1), value=fill) for t in (case.table, case.values))
        values[case.design.targets + 1] = fill
        return replace(case, design=Design(case.design.targets + 1, inputs), table=table, values=values)

    expected, actual = everything(padded(0.0), backend), everything(padded(torch.nan), backend)
    expected["draw"], actual["draw"] = expected["draw"][1:-1], actual["draw"][1:-1]
    assert_all_close(actual, {name: value for name, value in expected.items() if not name.startswith("predict")})


def test_a_column_does_not_depend_on_the_others(backend):
    case = random_case(size=30, n=12, columns=13, frames=3)
    regressions = case.regressions(backend)
    case.innovations[0, 0, 0] = torch.nan
    together = regressions.draw(case.values, case.innovations, case.shifts)
    for column in range(1, 13):
        alone = regressions.draw(case.values[:, [column]], case.innovations[..., [column]], case.shifts)
        torch.testing.assert_close(alone[:, 0], together[:, column], rtol=0, atol=0 if backend == "simd" else 1e-10)


def test_negative_shifts(backend):
    case = random_case(frames=3, ranked=False)
    table = torch.cat([torch.zeros_like(case.table), case.table])
    moved = replace(case, design=case.design.renumber(lambda rows: rows + 22), table=table, shifts=case.shifts - 22)
    actual = {key: x[22:] if key.endswith("table") else x for key, x in everything(moved, backend).items()}
    assert_all_close(actual, everything(case, backend))


def test_a_compact_design_reads_the_same_values(backend):
    case = random_case(size=30, m=1, ranked=False)
    design, rows = case.design.compact()
    assert len(rows) < len(case.table)
    compact = replace(case, design=design, table=case.table[rows])
    torch.testing.assert_close(compact.regressions(backend).evidence(), case.regressions(backend).evidence())


def test_the_order_of_the_inputs_matters_only_through_their_remoteness(backend):
    case = random_case(weights=False)
    backwards = replace(case, design=Design(case.design.targets, case.design.inputs[:, ::-1], [3, 2, 1]))
    assert_all_close(everything(backwards, backend), everything(case, backend))


@pytest.mark.parametrize("shape", [{"size": 0}, {"columns": 0}, {"frames": 0}])
def test_nothing_to_do(backend, shape):
    case = random_case(**shape)
    results = everything(case, backend)
    assert results["predict"].shape == (2, *case.innovations.shape)
    assert torch.equal(results["draw"], case.values)


def test_the_evidence_can_be_differentiated_repeatedly(backend):
    case = random_case()
    case.prior.decay.requires_grad_()
    evidence = case.regressions(backend).evidence()
    (whole,) = torch.autograd.grad(evidence.sum(), case.prior.decay, retain_graph=True)
    (part,) = torch.autograd.grad(3 * evidence[2], case.prior.decay)
    torch.testing.assert_close(part, 3 * whole * (torch.arange(len(whole)) == 2))


def test_second_derivatives_need_the_torch_engine():
    case = random_case(size=3)

    def evidence(length, backend="torch"):
        return replace(case, prior=case.prior._replace(length=length)).regressions(backend).evidence()

    assert torch.autograd.gradgradcheck(evidence, case.prior.length.requires_grad_())
    with pytest.raises(ValueError, match="backend='torch'"):
        torch.autograd.grad(evidence(case.prior.length, "simd").sum(), case.prior.length, create_graph=True)


@pytest.mark.parametrize("budget", [20_000, 2**30])
def test_the_cache_fills_on_second_use_within_its_budget(monkeypatch, backend, budget):
    monkeypatch.setattr(batched, "CPU_CHUNK_ENTRIES", 400)
    case, cache = random_case(size=60), FactorCache(budget)
    expected = case.regressions(backend, cache).predict(case.values)
    assert cache.used_bytes == 0
    with torch.inference_mode():
        case.regressions(backend, cache).predict(case.values)
    case.values.requires_grad_()
    gradients = []
    for used in (cache, cache, None):
        loc, scale = case.regressions(backend, used).predict(case.values)
        torch.testing.assert_close((loc, scale), expected)
        gradients.append(torch.autograd.grad((loc * scale).sum(), case.values))
    torch.testing.assert_close(gradients[:2], [gradients[2]] * 2)
    assert 0 < cache.used_bytes <= budget
    assert not pickle.loads(pickle.dumps(cache)).entries


def test_the_torch_engine_keeps_no_factors_for_the_backward_pass(monkeypatch):
    case = random_case(size=60, n=20, frames=2)
    expected = everything(case, "torch")
    monkeypatch.setattr(batched, "CPU_CHUNK_ENTRIES", 2000)
    assert_all_close(everything(case, "torch"), expected)
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t.numel()) or t, lambda t: t):
        case.tracked().regressions("torch").evidence()
    assert sum(saved) < 60 * 20


def test_the_torch_engine_never_reads_a_value_back():
    case = random_case(frames=2, ranked=False).map(lambda tensor: tensor.to("meta"))
    assert all(result.is_meta for result in everything(case, "auto", cache=FactorCache(2**20)).values())
    with pytest.raises(ValueError, match="runs on the CPU"):
        case.regressions("simd")


def test_a_design_survives_pickling_and_subsetting(backend):
    case = random_case(ranked=False)
    expected, index = case.regressions(backend).evidence(), [7, 2, 2]
    design = pickle.loads(pickle.dumps(case.design)).take(index)
    subset = replace(case, design=design, prior=Prior(*(tensor[index] for tensor in case.prior)))
    torch.testing.assert_close(subset.regressions(backend).evidence(), expected[index])


def draw_on_two_threads():
    case = random_case(size=500, n=20, columns=1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch, "get_num_threads", lambda: 2)
        return case.regressions("simd").draw(case.values, case.innovations).numpy()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("method", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods())))
def test_child_processes(method):
    expected = draw_on_two_threads()
    with multiprocessing.get_context(method).Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(draw_on_two_threads).get(300), expected)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("one row per target", lambda c: Design([0, 1], [[0]])),
        ("array of integers", lambda c: Design([0.5], [[0]])),
        ("only an absent input", lambda c: Design([0], [[-2]])),
        ("must fit in int32", lambda c: Design([0], [[2**32]])),
        ("one shift per column", lambda c: Rows([0], [0, 1])),
        ("memory budget", lambda c: FactorCache(-1)),
        ("backend must be", lambda c: c.regressions("fast")),
        ("float64", lambda c: replace(c, table=c.table.float()).regressions("auto")),
        ("rate must have shape", lambda c: replace(c, prior=c.prior._replace(rate=c.table[0])).regressions("auto")),
        ("the table has 5 rows", lambda c: replace(c, table=c.table[:5]).regressions("auto")),
        ("reach rows -", lambda c: c.regressions("auto").predict(c.values, [-20])),
        ("remoteness must be", lambda c: Design([1], [[0]], [1.0, 2.0])),
        ("remoteness must be", lambda c: Design([1], [[0]], [np.nan])),
        ("5,000 training rows .* GB", lambda c: replace(c, table=c.table.new_zeros(22, 5000)).regressions("auto")),
        ("values has 33 rows", lambda c: c.regressions("auto").predict(c.values, [12])),
        ("innovations must have shape", lambda c: c.regressions("auto").draw(c.values, c.innovations)),
        ("known must be", lambda c: c.regressions("auto").draw(c.values, c.innovations, c.shifts, np.ones((11, 2)))),
        ("draws a row twice", lambda c: c.regressions("auto").draw(c.values, c.innovations, [0, 0])),
        ("drawn later", lambda c: c.regressions("auto").draw(c.values, c.innovations, [11, 0])),
        ("drawn later", lambda c: Design([0, 1], [[1], [-1]]).levels),
    ],
)
def test_bad_input_is_named(message, call):
    with pytest.raises(ValueError, match=message):
        call(random_case(frames=2))
