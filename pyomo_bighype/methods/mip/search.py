"""Runs the solvers on a scaled game's program, and believes only what stands up to checks."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.game.game import Point
from pyomo_bighype.methods.mip.cleaning import Cleaner
from pyomo_bighype.methods.mip.engine import Engine, Request, Run, Status, Unavailable
from pyomo_bighype.methods.mip.kkt import Kkt
from pyomo_bighype.methods.mip.program import LARGE, Program, value_of
from pyomo_bighype.methods.mip.rays import (
    boxed,
    has_ray,
    has_unbounded_products,
    has_unbounded_slope,
)
from pyomo_bighype.methods.termination import Termination, Unbounded
from pyomo_bighype.numerics.arrays import largest
from pyomo_bighype.numerics.timer import OutOfTime, Timer

ABSOLUTE_TOLERANCE = 1e-6  # on the scaled objective, whose slopes add up to one
_GRACE = 1.0  # seconds past a limit in which the incumbent may still be verified
SECOND_OPINION = 5.0  # seconds at least; otherwise three times what the solve has taken
_NODES_OF_A_SCOUT = 2000
_NODES_WITHOUT_A_BOUND = 5000  # after which a solver that has no finite bound is given up
_UNREAL = 1e-4  # the most that a flat cost lets a verified point gain over an exact one
_FAR = 100.0  # units
_STOPS = {
    Status.TIME_LIMIT: (Termination.TIME_LIMIT, "reached the time limit"),
    Status.OTHER_LIMIT: (Termination.ITERATION_LIMIT, "reached a limit of its solver_options"),
    Status.INTERRUPTED: (Termination.INTERRUPTED, "was interrupted"),
}


class Search:
    """`best` is the best verified point so far, and `bound` a bound that no point contradicts.

    `caveat` says why the program proves nothing about the game, or is None.
    """

    def __init__(
        self,
        kkt: Kkt,
        program: Program,
        caveat: str | None,
        engines: Sequence[type[Engine]],
        config: Any,
        timer: Timer,
    ) -> None:
        self._kkt, self._program, self._caveat = kkt, program, caveat
        self._engines, self._config, self._timer = list(engines), config, timer
        self.cleaner = Cleaner(kkt.game, timer)
        self.best: Point | None = None
        self.value, self.bound = math.inf, -math.inf
        self.solver = engines[0].title
        self.notes: list[str] = []
        self._is_local = self._is_repeat = False

    @property
    def gap(self) -> float:
        """Relative to the objective, or to a thousandth of its unit where it is nearly zero."""
        return max(self.value - self.bound, 0.0) / max(abs(self.value), 1e-3)

    def offer(self, point: Point | None) -> bool:
        """Keep a verified point unless it is worse."""
        if point is None or (value := self.cleaner.objective(point)) > self.value + 1e-9:
            return False
        self.best, self.value, self._is_local = point, value, False
        if value < self.bound - self._tolerance():
            self.bound = -math.inf
        return True

    def run(self) -> tuple[Termination, str]:
        try:
            return self._conclude()
        except Unbounded:
            self.best, self.bound = None, -math.inf
            name = self._kkt.game.names.objective()
            return Termination.UNBOUNDED, (
                f"The leader's objective '{name}' improves without end. Bound the variables in it."
            )
        except OutOfTime:
            return self._stopped(Status.TIME_LIMIT)
        except KeyboardInterrupt:
            return self._stopped(Status.INTERRUPTED)

    def _conclude(self) -> tuple[Termination, str]:
        is_open = has_unbounded_products(self._program)
        if is_open or has_unbounded_slope(self._program):
            self._scout()
        statuses: list[Status] = []
        for run in self._runs(_NODES_WITHOUT_A_BOUND if is_open else None):
            statuses.append(run.status)
            if run.status in _STOPS and (len(statuses) == 1 or self._must_stop(run)):
                return self._salvage(run)
            with self._timer("finish"):
                if self._is_proof(run):
                    return Termination.GLOBAL_OPTIMUM, (
                        f"{self.solver} proved this point optimal within a gap of {self.gap:.1e}, "
                        "and the followers' reply is verified."
                    )
            if self._caveat and self._is_local:
                break
            if self.best is None and statuses.count(Status.INFEASIBLE) == 2:
                return self._infeasible()
        return self._unproven(statuses)

    def _scout(self) -> None:
        """With large values barred a solver is reliable. Its point tests what it claims without."""
        seconds = min(SECOND_OPINION, 0.3 * self._timer.remaining)
        run = self._solve(boxed(self._program), seconds, _NODES_OF_A_SCOUT)
        if run.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        with self._timer("finish"):
            self._clean(run)
            self._walk()

    def _runs(self, nodes: int | None) -> Iterator[Run]:
        """The first solver, again with careful settings, and then the other."""
        run = self._solve(self._program, math.inf, nodes)
        if run.status is Status.STALLED and math.isfinite(run.bound):
            self._clean(run)
            run = self._solve(self._program, math.inf, None)
        yield run
        self._is_repeat, seconds = True, max(SECOND_OPINION, 3 * self._timer.elapsed)
        if run.status is not Status.STALLED:
            yield self._solve(self._program, seconds, nodes, is_careful=True)
        if len(self._engines) > 1:
            self._engines.append(self._engines.pop(0))
            yield self._solve(self._program, seconds, nodes)

    def _solve(
        self, program: Program, seconds: float, nodes: int | None, is_careful: bool = False
    ) -> Run:
        timer, config, is_repeat = self._timer, self._config, self._is_repeat
        start = None if is_repeat else self.best
        values = None if start is None else program.completed(self._kkt.columns(start))
        seconds = min(seconds, timer.remaining - min(0.05 * timer.remaining, 2.0))
        while True:
            engine = self._engines[0]
            options, before, self.solver = self._options(engine), self.solver, engine.title
            request = Request(
                program, config.mip_gap, values, is_careful, nodes, options, config.threads
            )
            try:
                run = engine(timer).run(request, seconds, bool(config.tee))
            except Unavailable as error:
                self.solver = before
                if len(self._engines) > 1:
                    self._engines.pop(0)
                    if not is_repeat:
                        self.notes.append(f"{error}, so {self._engines[0].title} took its place.")
                        timer.say(self.notes[-1])
                    continue
                if is_repeat:
                    return Run(Status.FAILED, [], None, -math.inf, 0.0, 0)
                remedy = (
                    "get a full licence, or use solver='scip' (pip install pyscipopt)"
                    if engine.title == "Gurobi"
                    else "rescale the model, or use solver='gurobi'"
                )
                raise BilevelError(f"{error}: {remedy}.") from error
            timer.counts["nodes"] += run.nodes
            timer.counts["solver runs"] += 1
            unused = set(config.solver_options) - set(options)
            note = f"{self.solver} ran without {', '.join(sorted(unused))}."
            if unused and note not in self.notes:
                self.notes.append(note)
            is_stalled = run.status is Status.OTHER_LIMIT and nodes and run.nodes >= nodes
            return run._replace(status=Status.STALLED) if is_stalled else run

    def _options(self, engine: type[Engine]) -> dict[str, Any]:
        """Where either solver may run, SCIP's options are those with a slash."""
        options, is_scip = dict(self._config.solver_options), engine.title == "SCIP"
        if self._config.solver != "auto":
            return options
        return {name: value for name, value in options.items() if ("/" in name) == is_scip}

    def _must_stop(self, run: Run) -> bool:
        """Whether the user ended the run, as opposed to the limit on a second opinion."""
        is_late = run.status is Status.TIME_LIMIT and self._timer.remaining < 2.5
        return is_late or run.status is Status.INTERRUPTED

    def _clean(self, run: Run) -> None:
        cleaner = self.cleaner
        for values in run.solutions:
            point = self._kkt.point(values)
            active = cleaner.active(point)
            kept = self.best, self.value
            # The point at the solver's own x is quick to get, and stands in if time runs out.
            quick = cleaner.at_decision(point, active)
            self.offer(quick)
            self._follow_ray(quick)
            if (exact := cleaner.on_piece(point, active)) is not None:
                # What the quick point gains within the tolerances is not real.
                if quick is None or cleaner.objective(exact) < self.value + _UNREAL:
                    self.best, self.value = kept
                self.offer(exact)
            if quick or exact:
                return
        for values in run.solutions[:1]:
            x, y, _ = self._kkt.point(values)
            self.offer(cleaner.equilibrium(x, y, np.full(self._kkt.game.D.shape[0], np.nan)))

    def _walk(self) -> None:
        if self.best is not None and not self._is_local:
            walked = self.cleaner.walked(self.best)
            # A walk never climbs, so what it gives back was gained within the tolerances.
            if walked is not None and self.cleaner.objective(walked) < self.value + _UNREAL:
                self.value = math.inf
            self._is_local = self.offer(walked)
            self._follow_ray(self.best)

    def _follow_ray(self, point: Point | None) -> None:
        """Raise `Unbounded` if a point far out lies on a ray."""
        if point is not None and largest(np.concatenate(point)) > _FAR:
            program = self._kkt.program
            values = program.completed(self._kkt.columns(point))
            if has_ray(program, values, self.cleaner.active(point)):
                raise Unbounded(point)

    def _is_proof(self, run: Run) -> bool:
        self._clean(run)
        if self.best is None:
            return False
        claims = run.status is Status.OPTIMAL and self._caveat is None
        cleaned = self.best, self.value
        self._walk()
        if not claims or self.value < run.bound - self._tolerance():
            return False
        self.bound = max(self.bound, run.bound)
        if largest(np.concatenate(self.best)) > 10 * LARGE or not self._closes(self.value, run):
            return False
        if self._closes(cleaned[1], run):  # the walk was only a check on the solver's own answer
            self.best, self.value = cleaned
        return True

    def _closes(self, value: float, run: Run) -> bool:
        return value - run.bound <= run.gap * abs(value) + self._tolerance()

    def _tolerance(self) -> float:
        """What the solver's feasibility tolerance can move the objective by, at the best point."""
        assert self.best is not None
        values = np.abs(self._program.completed(self._kkt.columns(self.best))).tolist()
        terms = {key: abs(factor) for key, factor in self._program.objective.items() if key}
        return ABSOLUTE_TOLERANCE * min(max(0.1, value_of(terms, values)), 100.0)

    def _salvage(self, run: Run) -> tuple[Termination, str]:
        self._timer.extend(max(self._timer.remaining, _GRACE) if self._timer.remaining < 3 else 3)
        with self._timer("finish"), suppress(OutOfTime, KeyboardInterrupt):
            self._clean(run)
        is_refuted = self.best is not None and self.value < run.bound - self._tolerance()
        if self._caveat is None and not is_refuted:
            self.bound = max(self.bound, run.bound)
        return self._stopped(run.status)

    def _stopped(self, status: Status) -> tuple[Termination, str]:
        termination, cause = _STOPS[status]
        kept = "No point was verified yet" if self.best is None else "Its best point is verified"
        return termination, f"{self.solver} {cause}. {kept}. {self._caveat or ''}".strip()

    def _infeasible(self) -> tuple[Termination, str]:
        if self._caveat:
            return Termination.NOT_FOUND, (
                f"{self.solver} found no feasible point, though one may exist. {self._caveat}"
            )
        return Termination.INFEASIBLE, (
            f"{self.solver} proved that no decision of the leader has an equilibrium that meets "
            "every constraint. Relax a constraint, or bound a follower that is unbounded."
        )

    def _unproven(self, statuses: list[Status]) -> tuple[Termination, str]:
        claims = ", ".join(dict.fromkeys(status.value for status in statuses))
        doubt = self._caveat or (
            f"The solver's verdict ({claims}) did not stand up to checks, so nothing global is "
            "proven. Give tight bounds to the variables, above all to those in products."
        )
        if self.best is None:
            reason = self.cleaner.rejection and f": at the last try {self.cleaner.rejection}"
            return Termination.NOT_FOUND, (
                f"{self.solver} gave no point that could be verified{reason or ''}. {doubt}"
            )
        if not self._is_local:
            return (
                Termination.FAILED,
                f"{self.solver} gave a verified point, but no optimum. {doubt}",
            )
        return Termination.LOCAL_OPTIMUM, (
            f"{self.solver} led to a local optimum, and the followers' reply is verified. {doubt}"
        )
