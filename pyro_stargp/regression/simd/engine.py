"""The vector engine behind autograd."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..cache import FactorCache
from ..design import Design
from ..prior import Prior
from .kernels.draw import Drawing
from .launch import Launcher
from .layout import NUM_PRIOR, Source
from .plan import Plan, plan_by_level, plan_in_table_order, plans_for_drawing

Model = tuple[Tensor, Tensor | None, Tensor]  # the prior's scalars (P, NUM_PRIOR), its weights, the table


class VectorEngine:
    """Implements `Regressions` with Numba kernels and hand-derived gradients."""

    def __init__(self, design: Design, prior: Prior, table: Tensor, cache: FactorCache) -> None:
        self.design, self.prior, self.table, self.cache = design, prior, table, cache

    def evidence(self) -> Tensor:
        return _Evidence.apply(*self._model(), self, torch.is_grad_enabled())

    def predict(self, values: Tensor, shifts: np.ndarray) -> tuple[Tensor, Tensor]:
        return _Predict.apply(*self._model(), values.contiguous(), self, shifts)

    def draw(self, values: Tensor, innovations: Tensor, shifts: np.ndarray, known: np.ndarray) -> Tensor:
        if not innovations.numel():
            return values.clone()
        return _Draw.apply(*self._model(), values, innovations.contiguous(), self, shifts, np.array(known, order="C"))

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        loc, scale = (np.empty((len(self.design), self.table.shape[1])) for _ in range(2))
        self.launcher(self._model(), plan_in_table_order(self.design)).leave_one_out(loc, scale)
        return torch.from_numpy(loc), torch.from_numpy(scale)

    def launcher(self, model: Model, plan: Plan, *, uses: int | None = None) -> Launcher:
        """`uses` is how often the call will need each factor; None if it has no use for stored factors."""
        scalars, weights, table = model
        no_weights = np.empty((len(self.design), 0))
        launcher = Launcher(
            self.design, _array(scalars), no_weights if weights is None else _array(weights), _every_column(table), plan
        )
        if uses is not None and self.cache.budget_bytes:
            launcher.use_cache(self.cache, uses)
        return launcher

    def _model(self) -> Model:
        scalars, weights = self.prior[:-1], self.prior.weights
        return torch.stack(scalars, 1), None if weights is None else weights.contiguous(), self.table.contiguous()


class _Evidence(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, scalars: Tensor, weights: Tensor, table: Tensor, engine: VectorEngine, track: bool) -> Tensor:
        model, ctx.engine = (scalars, weights, table), engine
        # The gradient for the prior is small, and cheapest while the factors are at hand. That for the table is large.
        fused = track and not ctx.needs_input_grad[2] and any(ctx.needs_input_grad)
        evidence = np.empty(len(scalars))
        gradient = _new_gradient(ctx, engine) if fused else np.empty((len(scalars), 0))
        engine.launcher(model, plan_in_table_order(engine.design)).evidence(evidence, gradient)
        ctx.save_for_backward(*([torch.from_numpy(gradient)] if fused else model))
        return torch.from_numpy(evidence)

    @staticmethod
    def backward(ctx: Any, evidence_bar: Tensor) -> tuple:
        _refuse_second_derivatives()
        engine, table_bar = ctx.engine, None
        if ctx.needs_input_grad[2]:
            model = ctx.saved_tensors
            gradient, table_bar = torch.from_numpy(_new_gradient(ctx, engine)), torch.zeros_like(model[2])
            launcher = engine.launcher(model, plan_in_table_order(engine.design))
            launcher.evidence_to_model(_array(evidence_bar.contiguous()), _array(gradient), _every_column(table_bar))
        else:
            (gradient,) = ctx.saved_tensors
        return *_split_gradient(ctx, gradient * evidence_bar[:, None]), table_bar, None, None


class _Predict(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        scalars: Tensor,
        weights: Tensor,
        table: Tensor,
        values: Tensor,
        engine: VectorEngine,
        shifts: np.ndarray,
    ) -> tuple[Tensor, Tensor]:
        ctx.engine, ctx.shifts, plan = engine, shifts, plan_in_table_order(engine.design)
        ctx.save_for_backward(scalars, weights, table, values)
        loc, scale = (scalars.new_empty(len(scalars), len(shifts), values.shape[1]) for _ in range(2))
        launcher = engine.launcher((scalars, weights, table), plan, uses=1)
        launcher.predict(_queries(values, shifts), _by_query(loc), _by_query(scale))
        return loc, scale

    @staticmethod
    def backward(ctx: Any, loc_bar: Tensor, scale_bar: Tensor) -> tuple:
        _refuse_second_derivatives()
        *model, values = ctx.saved_tensors
        queries, bars, values_bar = _queries(values, ctx.shifts), (_by_query(loc_bar), _by_query(scale_bar)), None
        if ctx.needs_input_grad[3]:
            values_bar = torch.zeros_like(values)
            launcher = ctx.engine.launcher(model, plan_in_table_order(ctx.engine.design), uses=0)
            launcher.predictions_to_values(queries, *bars, _queries(values_bar, ctx.shifts))
        return *_predictions_to_model(ctx, queries, *bars), values_bar, None, None


class _Draw(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        scalars: Tensor,
        weights: Tensor,
        table: Tensor,
        values: Tensor,
        innovations: Tensor,
        engine: VectorEngine,
        shifts: np.ndarray,
        known: np.ndarray,
    ) -> Tensor:
        ctx.engine, ctx.shifts, ctx.known = engine, shifts, known
        drawn = values.clone(memory_format=torch.contiguous_format)
        job = Drawing(_every_column(drawn), shifts, _array(innovations), known)
        for plan in plans_for_drawing(engine.design, shifts):
            launcher = engine.launcher((scalars, weights, table), plan, uses=1 if plan.runs_ahead else len(shifts))
            launcher.draw(job)
        ctx.save_for_backward(scalars, weights, table, drawn, innovations)
        return drawn

    @staticmethod
    def backward(ctx: Any, result_bar: Tensor) -> tuple:
        _refuse_second_derivatives()
        *model, drawn, innovations = ctx.saved_tensors
        values_bar, innovations_bar = (
            result_bar.clone(memory_format=torch.contiguous_format),
            torch.zeros_like(innovations),
        )
        queries, into, noise = _queries(drawn, ctx.shifts), _queries(values_bar, ctx.shifts), _by_query(innovations)
        drawn_bar = np.zeros_like(noise)
        launcher = ctx.engine.launcher(model, plan_by_level(ctx.engine.design), uses=len(ctx.shifts) - 1)
        launcher.undo_draw(queries, noise, ctx.known, into, drawn_bar, _by_query(innovations_bar))
        # Each target is loc + scale · innovation, so the rest is the gradient of a prediction at the drawn values.
        scale_bar = np.multiply(drawn_bar, noise, out=np.zeros_like(noise), where=drawn_bar != 0)
        return *_predictions_to_model(ctx, queries, drawn_bar, scale_bar), values_bar, innovations_bar, None, None, None


def _predictions_to_model(ctx: Any, queries: Source, loc_bar: np.ndarray, scale_bar: np.ndarray) -> tuple:
    if not any(ctx.needs_input_grad[:3]):
        return None, None, None
    engine, model = ctx.engine, ctx.saved_tensors[:3]
    gradient, table_bar = _new_gradient(ctx, engine), torch.zeros_like(model[2]) if ctx.needs_input_grad[2] else None
    into = None if table_bar is None else _every_column(table_bar)
    launcher = engine.launcher(model, plan_in_table_order(engine.design))
    launcher.predictions_to_model(queries, loc_bar, scale_bar, gradient, into)
    return *_split_gradient(ctx, torch.from_numpy(gradient)), table_bar


def _new_gradient(ctx: Any, engine: VectorEngine) -> np.ndarray:
    """Zeros for the gradient of the prior: its scalars, then its weights if they are wanted."""
    return np.zeros((len(engine.design), NUM_PRIOR + engine.design.num_inputs * ctx.needs_input_grad[1]))


def _split_gradient(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None]:
    return gradient[:, :NUM_PRIOR], gradient[:, NUM_PRIOR:] if ctx.needs_input_grad[1] else None


def _refuse_second_derivatives() -> None:
    if torch.is_grad_enabled():
        raise ValueError("The vector engine has first derivatives only; for create_graph=True use backend='torch'.")


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().numpy()


def _by_query(tensor: Tensor) -> np.ndarray:
    """(P, shifts, columns) as (P, queries)."""
    size, shifts, columns = tensor.shape
    return np.ascontiguousarray(_array(tensor)).reshape(size, shifts * columns)


def _every_column(table: Tensor) -> Source:
    return _queries(table, np.zeros(1, np.int64))


def _queries(values: Tensor, shifts: np.ndarray) -> Source:
    columns = values.shape[1]
    return Source(_array(values).reshape(-1), columns, (shifts[:, None] * columns + np.arange(columns)).reshape(-1))
