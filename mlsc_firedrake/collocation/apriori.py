"""The algorithm of Lang, Scheichl and Silvester (2019), by the steps of their Table 1.

1. Given epsilon and q, estimate C_X, C_Y, s, mu and K.
2. Set eta_X[0] = epsilon / (2 C_X q^K).
3. Set eta_X[k] = q^k eta_X[0].
4. Compute eta_X[-1] = E[I [psi_0]], on a sparse grid with the tolerance eta_X[0].
5. Set the stochastic tolerances eta_Y[K-k].
6. Compute E_0 = E[I_0 [psi_0]], on a sparse grid with the tolerance eta_Y[K].
7. Compute E_k = E[I_k [psi_k - psi_(k-1)]], on a sparse grid with the tolerance eta_Y[K-k].
8. Return the sum of the E_k.

Two safeguards go beyond the paper. Levels whose meshes jump from point to point are repaired, and the error estimate
uses all that has been computed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, replace

import numpy as np

from mlsc_firedrake.core.log import log
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import Accuracy, Sample
from mlsc_firedrake.errors import StopRun
from mlsc_firedrake.multilevel.pilot import Pilot, first_mesh, run_pilot
from mlsc_firedrake.multilevel.strategy import LevelOutcome, Outcome, Strategy, Task
from mlsc_firedrake.multilevel.telescope import Telescope
from mlsc_firedrake.settings import APriori
from mlsc_firedrake.sparse_grids.grid import SparseGrid
from mlsc_firedrake.sparse_grids.indices import ROOT, Index
from mlsc_firedrake.sparse_grids.smolyak import Step, adaptive_steps

from .constants import finest_level, spatial_constants, stochastic_constants
from .jumps import corrected, unseen_jumps
from .tolerances import spatial_tolerances, stochastic_tolerances

MAX_REPAIRS = 4  # each solves a whole level again
REPAIR_FACTOR = 1.5  # half of a refinement's gain, which moves a tolerance to between two steps of the adaptive loop
NEGLIGIBLE_JUMPS = 10  # jumps that are so many times smaller than the tolerance are not looked into
SIGNED_ERROR_MARGIN = 1.25  # signed errors fall short of the true error by up to a fifth


class APrioriStrategy(Strategy):
    """Gives each level a stochastic tolerance by the paper's formula, and an adaptive sparse grid that meets it."""

    def __init__(self, task: Task, settings: APriori) -> None:
        target = task.target
        target.refuse_variance()
        if target.control == "l2":
            # Meshes that differ by sample make a coarse level jump by its large tolerance. A mean averages that out,
            # but no grid can interpolate it in L2; and constants fitted to a mean do not carry over.
            C_X = max(settings.C_X or 0, 2)
            C_Y = max(settings.C_Y or 0, 1)
            settings = replace(settings, K=0, C_X=C_X, C_Y=C_Y, s=1, previous_value=False)
        self.task = task
        self.target = target
        self.settings = settings
        self.C_X = settings.C_X or 1.0
        self.C_Y = settings.C_Y or 1.0
        self.epsilon = target.absolute
        accuracy = first_mesh(task)
        self.grid = SparseGrid(task.parameters)
        self.telescope = Telescope(self.grid, task.evaluate, [accuracy])
        # These arrays have a row for each level k, so eta_Y[k] is the paper's eta_Y[K-k].
        self.eta_X = np.array([accuracy.tolerance])
        self.eta_Y = np.full_like(self.eta_X, np.inf)
        self.unseen_jumps = np.zeros_like(self.eta_X)
        self.steps: list[Step] = []  # the last Smolyak step of each level
        self.history: list[tuple[int, Array, Array]] = []
        self.corrects_coarse_levels = False
        self.repairs = 0

    def run(self) -> None:
        pilot = run_pilot(self.task, [self.task.parameters.centre])
        self.telescope.include_centre()
        self.epsilon = self.target.at(pilot.size)
        self._table_1(pilot, self.epsilon)
        if self.target.relative.any():  # the pilot's guess at the answer's size may have been too large
            epsilon = self.target.at(abs(self._mean()))
            if any(epsilon < self.epsilon / 2):
                self._table_1(pilot, epsilon)
            self.epsilon = epsilon
        sample = self._cut_short()
        if sample:
            raise StopRun(sample.limit)
        if any(self.epsilon <= pilot.round_off):
            raise StopRun("the tolerance is below round-off; ask for a looser one")

    def _table_1(self, pilot: Pilot, epsilon: Array) -> None:
        """Take steps 1 to 7. A constant that the user has given, or that an earlier call has fitted, stays."""
        epsilon = pilot.attainable(epsilon)
        if self.task.exact:  # one level has the whole tolerance
            self.eta_Y = epsilon[None] / self.C_Y
            self._collocate(0, self.eta_Y[0])
            return
        given = self.settings
        q = given.q

        # Step 1, for the meshes.
        K = given.K
        if K is None:
            K = finest_level(pilot.error, epsilon, q)
        s = given.s
        if given.C_X is None or s is None:
            coarsest = spatial_tolerances(epsilon, C_X=1, q=q, K=K)[0]
            fitted_C_X, fitted_s = spatial_constants(self.task, coarsest, q)
            self.C_X = given.C_X or fitted_C_X
            s = s or fitted_s

        # Steps 2 and 3.
        eta_X = spatial_tolerances(epsilon, C_X=self.C_X, q=q, K=K)
        self._restart([Accuracy(tuple(row)) for row in eta_X])
        self.eta_X = eta_X
        self.eta_Y = eta_X
        coarsest = eta_X[0]

        # Step 4. The tolerance of a single level depends on neither eta_X[-1] nor mu.
        if K > 0 or given.C_Y is None:
            self._collocate(0, coarsest)
        scale = np.maximum(abs(self._mean()), coarsest)

        # Step 1, for the grids. It goes on from the grid of step 4.
        mu = given.mu or 1.0
        if given.C_Y is None or (given.mu is None and K > 0):
            steps = self._smolyak_steps(0, coarsest)
            fitted_C_Y, fitted_mu = stochastic_constants(
                self.telescope, steps, coarsest, previous_value=given.previous_value
            )
            self.C_Y = given.C_Y or fitted_C_Y
            mu = given.mu or fitted_mu
        self.settings = replace(given, K=K, C_X=self.C_X, C_Y=self.C_Y, s=s, mu=mu)

        # Step 5.
        self.eta_Y = stochastic_tolerances(epsilon, eta_X, scale, C_Y=self.C_Y, s=s, mu=mu)

        # Steps 6 and 7, which reuse the samples and terms that exist.
        while True:
            spoilt_level = self._collocate_all(epsilon)
            if spoilt_level is None:
                return
            self._repair(spoilt_level)

    def _collocate_all(self, epsilon: Array) -> int | None:
        """Grow every level's grid. Return the level whose jumps spoil the result, if one does and may be repaired."""
        may_repair = self.repairs < MAX_REPAIRS and self.target.control == "mean" and not self._cut_short()
        finest = len(self.eta_Y) - 1
        for k, tolerance in enumerate(self.eta_Y):
            if not self._collocate(k, tolerance, stops_at_noise=may_repair and k < finest):
                return k
        used = self._used()
        negligible = epsilon / NEGLIGIBLE_JUMPS
        for k in range(finest):
            self.unseen_jumps[k] = unseen_jumps(self.task.evaluate, self.telescope, used, k, negligible)
        spatial, stochastic = self._errors()
        is_spoilt = (spatial + stochastic > epsilon) & (spatial > epsilon / 2)
        if not (may_repair and is_spoilt.any()):
            return None
        excess = abs(self.telescope.signed_errors(used)) + self.unseen_jumps
        excess[finest] -= self._largest_estimate()  # the finest level is meant to err by so much
        return int(np.max(excess / epsilon, axis=1).argmax())

    def _repair(self, level: int) -> None:
        """Correct the coarse levels, which costs nothing. If that cannot help, solve the level more accurately."""
        accuracies = list(self.telescope.accuracies)
        if level < len(accuracies) - 1 and not self.corrects_coarse_levels:
            remedy = "adding the estimates to the values"
            self.corrects_coarse_levels = True
        else:
            remedy = "solving it more accurately"
            tolerance = np.divide(accuracies[level].tolerance, REPAIR_FACTOR)
            accuracies[level] = Accuracy(tuple(tolerance))
            self.repairs += 1
        log.info(f"the meshes of level {level} jump from point to point; {remedy}")
        self._restart(accuracies)

    def _restart(self, accuracies: list[Accuracy]) -> None:
        """Begin anew with these levels. No sample is solved twice."""
        evaluate = self.task.evaluate
        if self.corrects_coarse_levels:
            evaluate = corrected(evaluate, accuracies[:-1])
        telescope = Telescope(self.grid, evaluate, accuracies)
        telescope.include_centre()  # if a limit strikes here, the old telescope still has the best answer
        self.telescope = telescope
        self.steps = []
        self.unseen_jumps = np.zeros((len(accuracies), self.target.entries))

    def _collocate(self, level: int, tolerance: Array, *, stops_at_noise: bool = False) -> bool:
        """Grow one level's grid until no profit in its margin exceeds the tolerance, and return True.

        With ``stops_at_noise``, return False as soon as it is about to chase a surplus that is mostly spatial error.
        """
        telescope = self.telescope
        for step in self._smolyak_steps(level, tolerance):
            self.steps[level:] = [step]
            points = sum(map(telescope.points, self._used()))
            self.history.append((points, self._mean(), self._stochastic_error()))
            self.task.after_round()
            if step.profit < 1:
                log.info(f"level {level}: {telescope.points(step.explored)} points explored")
                return True
            term = telescope.terms[level][step.best]
            if stops_at_noise and all(2 * term.signed_error.mean_norm > term.difference.mean_norm):
                return False
        raise StopRun("a parameter ran out of nodes: the goal is rough in y; try method 'mlmc'")

    def _smolyak_steps(self, level: int, tolerance: Array) -> Iterator[Step]:
        """Return the steps of the adaptive Smolyak algorithm on one level, with profits in units of the tolerance."""

        def profits(indices: list[Index]) -> list[float]:
            self.telescope.include((index, level) for index in indices)
            return [np.max(self._profit(index, level) / tolerance) for index in indices]

        return adaptive_steps(self.grid, profits)

    def _profit(self, index: Index, level: int) -> Array:
        """Return the error indicator of the surplus D_i (psi_k - psi_(k-1)).

        The integral profit is its size in the target's norm. The pointwise one is its peak over its new points.
        """
        term = self.telescope.terms[level][index]
        if self.settings.profit == "pointwise" and self.target.control == "mean":
            return term.peak / self.grid.new_points(index)
        return term.difference.size(self.target.norm)

    def _used(self) -> list[list[Index]]:
        """Return the indices of each level's answer. The "previous value" leaves out what the last step explored."""
        if not self.steps:
            return [[ROOT]]
        return [step.previous if self.settings.previous_value else step.explored for step in self.steps]

    def _mean(self) -> Array:
        """Take step 8."""
        return self.telescope.mean(self._used())

    def _cut_short(self) -> Sample | None:
        """Return a sample that a limit stopped short of its tolerance, if there is one."""
        for level in range(len(self.telescope.terms)):
            sample = self.telescope.cut_short(level)
            if sample:
                return sample
        return None

    def _largest_estimate(self) -> Array:
        """Return the largest error estimate among the samples that the finest level uses."""
        used = self._used()
        terms = self.telescope.terms[len(used) - 1]
        estimates = [sample.error_estimate for index in used[-1] for sample in terms[index].samples]
        return np.max(estimates, axis=0)

    def _stochastic_error(self) -> Array:
        """Return C_Y times the sum over the levels of the largest profit. A grid without a margin is exact."""
        if not self.steps:
            return np.full(self.target.entries, np.inf)
        total = np.zeros(self.target.entries)
        for k, step in enumerate(self.steps):
            if step.profit > 0:
                total += self._profit(step.best, k)
        return self.C_Y * total

    def _errors(self) -> tuple[Array, Array]:
        """Return the spatial and the stochastic error: as in the paper, unless what has been computed shows more.

        A small C_Y may be wishful. All explored surpluses and the signed errors give a better value of the mean, and
        the two errors together must cover the gap to that.
        """
        spatial = self.C_X * self._largest_estimate()
        stochastic = self._stochastic_error()
        if not self.steps or self.target.control != "mean":
            return spatial, stochastic
        telescope = self.telescope
        unseen = self.unseen_jumps.sum(axis=0)
        signed_error = telescope.signed_errors(self._used()).sum(axis=0)
        spatial = np.maximum(spatial, self.C_X * abs(signed_error)) + unseen
        explored = [step.explored for step in self.steps]
        better_mean = telescope.mean(explored) + self.C_X * telescope.signed_errors(explored).sum(axis=0)
        gap = abs(better_mean - self._mean())
        return spatial, np.maximum(stochastic, SIGNED_ERROR_MARGIN * gap + unseen - spatial)

    def outcome(self) -> Outcome | None:
        telescope = self.telescope
        if not telescope.used():
            return None
        used = self._used()
        levels = [
            LevelOutcome.of_grid(telescope, k, indices, self.eta_X[k], self.eta_Y[k]) for k, indices in enumerate(used)
        ]
        constants = {name: value for name, value in asdict(self.settings).items() if type(value) in (int, float)}
        constants.update(corrected=self.corrects_coarse_levels, repairs=self.repairs)
        return Outcome(
            levels,
            self.epsilon,
            *self._errors(),
            accuracies=telescope.accuracies,
            interpolant=(telescope, used),
            history=self.history,
            constants=constants,
        )
