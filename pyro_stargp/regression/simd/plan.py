"""Puts regressions into groups: in table order where any order will do, and level by level for drawing."""

import hashlib

import numpy as np

from ..design import Design
from .target import WIDTH


class Plan:
    """Groups of regressions, in order of depth.

    Args:
        design: The regressions.
        chosen: Those of them that take part.
        depths: Their levels, numbered without gaps.
        runs_ahead: Whether a group may draw all its shifts before the next group starts. Then groups need not end
            where levels do: a lane of a deeper level simply stays some shifts behind. Otherwise each level starts a
            new group.
    """

    def __init__(self, design: Design, chosen: np.ndarray, depths: np.ndarray, *, runs_ahead: bool = False) -> None:
        self.runs_ahead = runs_ahead
        # Neighbours in the table read much the same rows, which then come from the CPU's cache.
        order = np.lexsort((design.targets[chosen], depths))
        counts = np.array([len(chosen)]) if runs_ahead else np.bincount(depths)
        groups = -(-counts // WIDTH)
        self.level_starts = np.concatenate([[0], np.cumsum(groups)])
        level = np.repeat(np.arange(len(counts)), groups)
        self.sizes = np.minimum(counts[level] - (np.arange(len(level)) - self.level_starts[level]) * WIDTH, WIDTH)
        first = np.cumsum(self.sizes) - self.sizes
        lanes = order[first[:, None] + np.minimum(np.arange(WIDTH), self.sizes[:, None] - 1)]
        self.members, depths = chosen[lanes], depths[lanes]
        self.lags = (depths - depths[:, :1]).astype(np.int8)
        self.needs = np.minimum(np.searchsorted(depths[:, 0], depths[:, -1]), np.arange(len(level))) - 1

    def __len__(self) -> int:
        return len(self.members)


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
    head, depths = design.dependencies(shifts)
    everyone = np.arange(len(design))

    def split() -> list[Plan]:
        tail_depths = np.unique(depths[head:], return_inverse=True)[1]
        plans = [
            Plan(design, everyone[:head], design.depths[:head]),
            Plan(design, everyone[head:], tail_depths, runs_ahead=True),
        ]
        return [plan for plan in plans if len(plan)]

    # The pieces of a long series differ in their shifts, but seldom in these dependencies.
    return design.remember((head, hashlib.sha256(depths.data).digest()), split)
