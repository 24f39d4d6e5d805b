"""Puts regressions into groups: in table order where any order will do, and level by level for drawing."""

import hashlib
from functools import cached_property

import numpy as np

from ..._jit import kernel
from ..design import Design
from .target import WIDTH


class Plan:
    """Groups of regressions, such that no group mixes levels.

    Args:
        design: The regressions.
        chosen: Those of them that take part.
        depths: Their levels.
        runs_ahead: Whether a group may draw all its shifts before the next group starts.
    """

    def __init__(self, design: Design, chosen: np.ndarray, depths: np.ndarray, *, runs_ahead: bool = False) -> None:
        self.runs_ahead = runs_ahead
        # Neighbours in the table read much the same rows, which then come from the CPU's cache.
        order = chosen[np.lexsort((design.targets[chosen], depths))]
        counts = np.bincount(depths)
        groups = -(-counts // WIDTH)
        self.level_starts = np.concatenate([[0], np.cumsum(groups)])
        level = np.repeat(np.arange(len(counts)), groups)
        before = (np.arange(len(level)) - self.level_starts[level]) * WIDTH
        self.sizes = np.minimum(counts[level] - before, WIDTH)
        first = np.cumsum(self.sizes) - self.sizes
        self.members = order[first[:, None] + np.minimum(np.arange(WIDTH), self.sizes[:, None] - 1)]
        # A group reads only from lower levels.
        self.needs = self.level_starts[level] - 1

    def __len__(self) -> int:
        return len(self.members)

    @cached_property
    def key(self) -> bytes:
        """Equal for plans with the same groups, which can share their stored factors."""
        return hashlib.sha256(self.members).digest()


def plan_in_table_order(design: Design) -> Plan:
    return design.remember("table order", lambda: Plan(design, np.arange(len(design)), np.zeros(len(design), int)))


def plan_by_level(design: Design) -> Plan:
    return design.remember("by level", lambda: Plan(design, np.arange(len(design)), design.depths))


def plans_for_drawing(design: Design, shifts: np.ndarray) -> list[Plan]:
    """Return plans to be drawn one after the other, each for all shifts.

    A regression that no earlier one reads, at any shift, can draw all its shifts in one go: it is factored once, and
    its factors stay in the CPU's cache. Such regressions at the end of the design get a plan of their own.
    """
    if len(shifts) == 1:
        return [plan_by_level(design)]
    latest: dict[bytes, list[Plan]] = design.remember("drawing", dict)
    key = (shifts - shifts.min()).tobytes()
    plans = latest.get(key)
    if plans is None:
        plans = _split_off_tail(design, shifts - shifts.min())
        latest.clear()
        latest[key] = plans
    return plans


def _split_off_tail(design: Design, shifts: np.ndarray) -> list[Plan]:
    everyone, shift_depths = np.arange(len(design)), design.depths
    writer = np.full(design.span[1] + shifts.max() + 1, -1, np.int32)
    for shift in shifts:
        writer[design.targets + shift] = everyone
    depths = np.zeros(len(design), np.int64)
    head = _fill_depths_over_shifts(design.inputs, shifts, writer, depths)
    tail_depths = np.unique(depths[head:], return_inverse=True)[1]
    plans = [
        Plan(design, everyone[:head], shift_depths[:head]),
        Plan(design, everyone[head:], tail_depths, runs_ahead=True),
    ]
    return [plan for plan in plans if len(plan)]


@kernel
def _fill_depths_over_shifts(inputs: np.ndarray, shifts: np.ndarray, writer: np.ndarray, depths: np.ndarray) -> int:
    """Fill `depths` from the earlier regressions that each one reads; return where the last read by an earlier ends."""
    head = 0
    for p in range(len(inputs)):
        for k in range(inputs.shape[1]):
            for f in range(len(shifts) if inputs[p, k] >= 0 else 0):
                parent = writer[inputs[p, k] + shifts[f]]
                if parent > p and parent >= head:
                    head = parent + 1
                if 0 <= parent < p and depths[parent] >= depths[p]:
                    depths[p] = depths[parent] + 1
    return head
