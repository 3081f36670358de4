"""Puts what the reader found into the arrays of a `Game`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.extraction.atoms import AGGREGATE, DUAL, LEADER, NOBODY, SHIFT
from pyomo_bighype.extraction.defined import Defined, DefinedBounds, Shifted
from pyomo_bighype.extraction.domains import read_domains
from pyomo_bighype.extraction.expressions import Table
from pyomo_bighype.extraction.hidden import Hidden, HiddenVariable, shown
from pyomo_bighype.extraction.ownership import Players
from pyomo_bighype.extraction.piecewise import Restated
from pyomo_bighype.extraction.problem import Problem
from pyomo_bighype.extraction.purpose import Purpose
from pyomo_bighype.extraction.reader import Reader, Rows, Sums
from pyomo_bighype.game.functions import Batch, Functions
from pyomo_bighype.game.game import Game, Names
from pyomo_bighype.modeling.shared import SharedValue
from pyomo_bighype.numerics.arrays import Array, Sparse, entry_rows, from_entries, index_type
from pyomo_bighype.numerics.checkpoints import checkpoints
from pyomo_bighype.process import reading

_UNSTATED = (SharedValue, Hidden, DefinedBounds, Restated)  # sources of rows that have no `dual`


def read_model(
    model: Any, need_objective: bool = True, poll: Callable[[], None] = lambda: None,
    integer_followers: bool = False, purpose: Purpose = Purpose.DESCEND,
) -> Problem:  # fmt: skip
    """The game that a model states. The model is not changed.

    `poll` is called often, and may raise to give up. A follower's integer variable is refused,
    unless the caller allows `integer_followers`.
    """
    with reading, checkpoints(poll):
        players = Players(model)
        if not players.followers:
            raise no_follower(model)
        problem = Assembly(Reader(players, need_objective, purpose)).problem()
    if not integer_followers:
        require_continuous_followers(problem.game)
    return problem


def require_continuous_followers(game: Game) -> None:
    for j in np.flatnonzero(game.y_integer)[:1]:
        raise BilevelError(
            f"'{game.names.y(j)}' is a discrete variable of a follower, whose reply then has no "
            "derivatives and no KKT conditions. Solve with SolverFactory('bighype.mip'), which "
            "takes integer followers. Or make it continuous, fix it, or give it to the leader."
        )


def no_follower(model: Any) -> BilevelError:
    return BilevelError(
        f"Model '{model.name}' has no active Follower. Declare the followers' variables, "
        "constraints and objectives inside Follower blocks."
    )


class Assembly:
    """Works on matrices with one column per atom, and renumbers them into v at the end."""

    def __init__(self, reader: Reader) -> None:
        self.reader, self.atoms = reader, reader.atoms
        table = _matrix(reader.walker.table, len(self.atoms.owner))
        operands = sp.vstack([sp.eye_array(table.shape[1]), table], format="csr")
        offsets = np.r_[np.zeros(table.shape[1]), reader.walker.table.constants]
        self.costs, self.objective, self.constraints, self.defined = (
            _functions(sums, operands, offsets)
            for sums in (reader.costs, reader.objective, reader.constraints, reader.defined)
        )
        self.written = _functions(reader.written, operands, offsets)
        self.curves = [
            self._curves(rows, operands, offsets)
            for rows in (reader.inequalities, reader.equalities)
        ]
        self._reach_rivals_through_aggregates()
        self.owner = np.array(self.atoms.owner, dtype=int)
        self.owner[list(reader.definitions.by_atom)] = NOBODY
        self.inequalities = _matrix(reader.inequalities, len(self.owner))
        self.equalities = _matrix(reader.equalities, len(self.owner))
        self._objects = _objects(self.atoms.objects)
        self._read_domains()
        self._choose_columns()

    def _curves(self, rows: Rows, operands: Sparse, offsets: Array) -> Functions:
        """The nonlinear terms of followers' rows, with each aggregate written out."""
        count, width = len(rows.owners), operands.shape[1]
        linear, constant = sp.csr_array((count, width)), np.zeros(count)
        if not rows.terms:
            return Functions.affine(linear, constant)
        curves = Functions(linear, constant, *_terms(rows, operands, offsets))
        owner = np.array(self.atoms.owner, dtype=int)
        sums = np.flatnonzero(owner == AGGREGATE)
        forms = curves.operands @ sp.diags_array(1.0 * (owner != AGGREGATE))
        forms = sp.csr_array(forms + curves.operands[:, sums] @ self._rows_of(sums.tolist()))
        forms.eliminate_zeros()
        at = curves.operand_rows[entry_rows(forms)]
        readers, owners = np.array(rows.owners)[at], owner[forms.indices]
        for k in np.flatnonzero((owners != readers) & (owners != LEADER) & (owners != SHIFT))[:1]:
            self.reader.check_own([forms.indices[k]], readers[k], rows.sources[at[k]])
        return replace(curves, operands=forms)

    def _reach_rivals_through_aggregates(self) -> None:
        owner, costs = np.array(self.atoms.owner, dtype=int), self.costs
        for matrix, rows in (
            (costs.linear, np.arange(len(costs))),
            (costs.operands, costs.operand_rows),
        ):
            readers, owners = rows[entry_rows(matrix)], owner[matrix.indices]
            if (owners == DUAL).any():
                raise BilevelError(
                    f"'{self.reader.costs.sources[readers[owners == DUAL][0]].name}' uses a "
                    "multiplier. Use dual_of in the leader's objective and constraints only."
                )
            foreign = (owners >= 0) & (owners != readers)
            rivals, place = np.unique(matrix.indices[foreign], return_inverse=True)
            lifted = [self.atoms.aggregate(((atom, 1.0),)) for atom in rivals.tolist()]
            matrix.indices[foreign] = np.array(lifted, dtype=int)[place]

    def _read_domains(self) -> None:
        objects, count = self.atoms.objects, len(self.owner)
        self.lower, self.upper, self.integer = *np.zeros((2, count)), np.zeros(count, dtype=bool)
        is_variable = np.array(self.atoms.owner, dtype=int) >= LEADER
        for atom in range(self.atoms.listed, count):
            if (thing := objects[atom]).__class__ is HiddenVariable and is_variable[atom]:
                self.lower[atom], self.upper[atom] = thing.bounds
                self.integer[atom], is_variable[atom] = thing.is_binary, False
            elif thing.__class__ is SharedValue or not is_variable[atom]:
                self.lower[atom], self.upper[atom] = self.reader.bounds.get(atom, (0.0, 0.0))
                is_variable[atom] = False
        found = read_domains(list(compress(objects, is_variable.tobytes())))
        self.lower[is_variable], self.upper[is_variable], self.integer[is_variable] = found

    def _used(self) -> Array:
        """Which atoms stand in a function or a row."""
        used = np.zeros(len(self.owner), dtype=bool)
        others = (self.defined, self.written, *self.curves)
        for functions in (self.costs, self.objective, self.constraints, *others):
            used[functions.linear.indices] = used[functions.operands.indices] = True
        used[self.inequalities.indices] = used[self.equalities.indices] = True
        used[self.reader.needed] = True
        return used

    def _rows_of(self, aggregates: list[int]) -> Sparse:
        sums = Table()
        for atom in aggregates:
            sums.add(self.atoms.objects[atom], 0.0)
        return _matrix(sums, len(self.atoms.owner))

    def _choose_columns(self) -> None:
        """Decide which atoms are columns of v. A follower's variable that nothing uses is none."""
        owner, objects, used = self.owner, self.atoms.objects, self._used()
        self.sigma = np.flatnonzero(used & (owner == AGGREGATE))
        self.sums = self._rows_of(self.sigma.tolist())
        used[self.sums.indices] = True
        self.appears = used.copy()
        used |= (self.lower > self.upper) | ((owner == LEADER) & ~self.integer)
        self.idle = np.flatnonzero(~used & (owner >= LEADER))
        self.x = np.flatnonzero(used & (owner == LEADER))
        self.y = np.flatnonzero(used & (owner >= 0))
        self.y = self.y[np.argsort(owner[self.y], kind="stable")]
        # The `dual_of` a priced constraint is a multiple of its price, and needs no column.
        prices: dict[int, list[tuple[int, float]]] = {}
        for constraint, price, sign in self.reader.sharing.prices:
            prices.setdefault(id(constraint), []).append((price, sign))
        duals = np.flatnonzero(used & (owner == DUAL)).tolist()
        aliases = [(k, *p) for k in duals for p in prices.get(id(_constraint(objects[k])), ())]
        self.duals = [k for k in duals if id(_constraint(objects[k])) not in prices]
        kept = np.r_[self.x, self.y, self.sigma, self.duals].astype(int)
        self.column = np.full(len(owner), -1)
        self.column[kept] = np.arange(len(kept))
        self.to_v = from_entries(
            np.r_[np.ones(len(kept)), [sign for _, _, sign in aliases]],
            np.r_[kept, [atom for atom, _, _ in aliases]],
            np.r_[np.arange(len(kept)), [self.column[price] for _, price, _ in aliases]],
            (len(owner), len(kept)),
        )

    def _in_v(self, matrix: Sparse, columns: Sparse | None = None) -> Sparse:
        data, shape = (
            (matrix.data, matrix.indices, matrix.indptr),
            (matrix.shape[0], len(self.owner)),
        )
        result = sp.csr_array(data, shape=shape) @ (self.to_v if columns is None else columns)
        result.sort_indices()
        return result

    def _functions_of_v(self, f: Functions, columns: Sparse | None = None) -> Functions:
        linear, operands = self._in_v(f.linear, columns), self._in_v(f.operands, columns)
        return Functions(linear, f.constant, operands, f.offset, f.batches)

    def _rows(
        self, rows: Rows, matrix: Sparse, variables: Array, signs: Array
    ) -> tuple[Sparse, Array, Sparse, Array, Array, list[Any], Array]:
        """The rows and the bounds sign * variable <= sign * bound, sorted by owner."""
        count, m = len(variables), len(self.x)
        level = np.where(signs > 0, self.upper[variables], -self.lower[variables])
        own = from_entries(signs, np.arange(count), variables, (count, len(self.owner)))
        owners = np.r_[np.array(rows.owners, dtype=int), self.owner[variables]]
        order = np.argsort(owners, kind="stable")
        whole = self._in_v(sp.vstack([matrix, own], format="csr")[order])
        sources = np.r_[_objects(rows.sources), self._objects[variables]]
        is_stated: Any = set(map(type, rows.sources)).isdisjoint(_UNSTATED) or [
            source.__class__ not in _UNSTATED for source in rows.sources
        ]
        return (
            whole[:, m : m + len(self.y)],
            np.r_[-np.array(rows.constants), level][order],
            -whole[:, :m],
            owners[order],
            order >= len(rows.owners),
            sources[order].tolist(),
            np.r_[np.array(rows.signs) * is_stated, np.zeros(count)][order],
        )

    def _places(self, is_bound: Array, is_pinned: Array) -> list[Array]:
        """The game's row for each of the reader's inequalities, and for each of its equalities.

        Each mask marks the rows that come from a variable's bounds.
        """
        places = [np.flatnonzero(~is_bound), len(is_bound) + np.flatnonzero(~is_pinned)]
        for place, rows in zip(places, (self.reader.inequalities, self.reader.equalities)):
            place[np.argsort(rows.owners, kind="stable")] = place.copy()
        return places

    def _row_curves(self, places: list[Array], count: int) -> Functions | None:
        """`Game.curves`, which has this many rows."""
        if not any(part.batches for part in self.curves):
            return None
        width = len(self.x) + len(self.y)
        batches = [
            replace(batch, rows=place[batch.rows])
            for part, place in zip(self.curves, places)
            for batch in part.batches
        ]
        operands = self._in_v(sp.vstack([part.operands for part in self.curves], format="csr"))
        offset = np.concatenate([part.offset for part in self.curves])
        nothing = sp.csr_array((count, width)), np.zeros(count)
        return Functions(*nothing, operands[:, :width], offset, tuple(batches))

    def _divisors(self, rows: list[Any]) -> tuple[Array, Functions] | None:
        if not (heights := self.reader.cones.heights):
            return None
        table = Table()
        for _, linear, constant in heights:
            table.add(linear, constant)
        place = {id(source): k for k, source in enumerate(rows)}
        forms = Functions.affine(
            self._in_v(_matrix(table, len(self.owner))), np.array(table.constants)
        )
        return np.array([place[id(source)] for source, _, _ in heights]), forms

    def _defined(self, places: list[Array]) -> Defined:
        reader, found = self.reader, self.reader.defined.sources
        owners, shifts = np.array([(definition.owner, definition.shift) for definition in found]).T
        select = from_entries(
            np.ones(len(found)), shifts, np.arange(len(found)), (len(self.owner), len(found))
        )
        shifted = partial(
            self._functions_of_v, columns=sp.hstack([self.to_v, select], format="csr")
        )
        stated = zip(self.curves, (self.inequalities, self.equalities), places)
        senses = np.r_[reader.senses, reader.sense][owners]  # `LEADER` is the last
        return Defined(
            variables=[self.atoms.objects[definition.atom] for definition in found],
            constraints=[definition.constraint for definition in found],
            owners=owners,
            senses=senses * ~np.isin(owners, self.owner[self.y[self.integer[self.y]]]),
            values=self._functions_of_v(self.defined),
            shifted=Shifted(
                shifted(self.costs),
                [(shifted(replace(f, linear=linear)), place) for f, linear, place in stated],
                shifted(self.objective),
                shifted(self.constraints),
            ),
            bound_rows=[
                (source.variable, k, sign)
                for source, k, sign in zip(
                    reader.inequalities.sources, places[0].tolist(), reader.inequalities.signs
                )
                if source.__class__ is DefinedBounds
            ],
        )

    def problem(self) -> Problem:
        reader, players, objects, y = self.reader, self.reader.players, self.atoms.objects, self.y
        lower, upper = self.lower[y], self.upper[y]
        sides = np.c_[np.isfinite(lower), np.isfinite(upper)] & (lower != upper)[:, None]
        variable, side = np.nonzero(sides)
        A, b, G, A_owner, is_bound, inequalities, signs = self._rows(
            reader.inequalities, self.inequalities, y[variable], 2.0 * side - 1
        )
        pinned = y[lower == upper]
        C, d, H, C_owner, is_pinned, equalities, equality_signs = self._rows(
            reader.equalities, self.equalities, pinned, np.ones(len(pinned))
        )
        rows, signs = inequalities + equalities, np.r_[signs, equality_signs]
        owners = np.r_[A_owner, C_owner]
        has_multiplier = self._has_multiplier(rows, owners)
        bound_signs = np.r_[A.sum(axis=1) * is_bound, is_pinned] * has_multiplier
        senses = np.r_[reader.senses, np.zeros(len(reader.costs.sources) - len(reader.senses))]
        x_vars, y_vars = self._objects[self.x].tolist(), self._objects[y].tolist()
        blocks = [player.block for player in reader.players.followers]
        costs, constraints = reader.costs.sources, reader.constraints.sources
        objective, prices = reader.objective.sources[0], reader.sharing.prices
        places = self._places(is_bound, is_pinned)
        ranges = np.array(reader.ranges, dtype=float).reshape(-1, 2)
        is_shown = np.array([x.__class__ is not HiddenVariable for x in x_vars], dtype=bool)
        replaced = [found.atom for found in reader.defined.sources if found.owner == LEADER]
        stated = np.union1d(self.x[is_shown], replaced).astype(int)
        game = Game(
            x_lower=self.lower[self.x],
            x_upper=self.upper[self.x],
            x_integer=self.integer[self.x],
            objective=self._functions_of_v(self.objective),
            constraints=self._functions_of_v(self.constraints),
            lower=ranges[:, 0],
            upper=ranges[:, 1],
            costs=self._functions_of_v(self.costs),
            is_price_player=np.isin(np.arange(len(costs)), reader.sharing.markets),
            y_owner=self.owner[y],
            y_lower=lower,
            y_upper=upper,
            y_integer=self.integer[y],
            A=A, b=b, G=G, A_owner=A_owner, is_bound=is_bound,
            C=C, d=d, H=H, C_owner=C_owner,
            curves=self._row_curves(places, len(rows)),
            K=self._in_v(self.sums)[:, len(self.x) : len(self.x) + len(y)],
            D=self._dual_map(rows, signs),
            names=Names(
                x=lambda j: x_vars[j].name,
                y=lambda j: y_vars[j].name,
                follower=lambda i: (blocks[i] if i < len(blocks) else costs[i]).name,
                cost=lambda i: costs[i].name,
                row=lambda k: rows[k].name if signs[k] else _limit_name(rows[k], A, k),
                objective=lambda: objective.name,
                constraint=lambda k: constraints[k].name,
            ),
        )  # fmt: skip
        return Problem(
            model=reader.players.model,
            game=game,
            sense=reader.sense,
            objective=objective,
            followers=blocks,
            x=x_vars,
            y=y_vars,
            duals=[(var, _constraint(var)) for var in reader.players.multipliers],
            dual_columns=[objects[atom] for atom in self.duals],
            used_x=self.appears[self.x] & is_shown,
            idle=list(shown((objects[k], self._resting_value(k)) for k in self.idle.tolist())),
            constraints=constraints,
            rows=rows,
            row_signs=(signs * has_multiplier).astype(np.int8),
            bound_signs=(-senses[owners] * bound_signs).astype(np.int8),
            prices=[(c, self.column[atom] - game.m, sign) for c, atom, sign in prices],
            suffixes=reader.players.suffixes,
            constraint_count=len(players.shared)
            + sum(len(player.constraints) for player in (players.leader, *players.followers)),
            stale=reader.walker.stale,
            is_reformulated=bool(reader.hidden or reader.maxima.found or len(self.defined)),
            has_frozen_rivals=reader.kinks.has_frozen,
            written=self._functions_of_v(self.written) if len(self.written) else None,
            stated_x=None if is_shown.all() and not replaced else self.column[stated],
            divisors=self._divisors(rows),
            defined=self._defined(places) if len(self.defined) else None,
        )

    def _has_multiplier(self, rows: list[Any], owners: Array) -> Array:
        """False for the rows of followers with integer variables, whose `dual_of` is refused."""
        integers = self.y[self.integer[self.y]]
        is_integer = np.isin(owners, self.owner[integers])
        owner_of = {id(rows[k]): owners[k] for k in np.flatnonzero(is_integer).tolist()}
        for variable in self.reader.players.multipliers if owner_of else ():
            if (i := owner_of.get(id(_constraint(variable)))) is not None:
                discrete = self.atoms.objects[integers[self.owner[integers] == i][0]]
                raise BilevelError(
                    f"'{variable.name}' is the dual_of '{_constraint(variable).name}', but "
                    f"'{discrete.name}' is discrete, so that follower has no multipliers. Delete "
                    "the dual_of, or make the follower continuous. SolverFactory('bighype.mip') "
                    "takes integer followers without it."
                )
        return ~is_integer

    def _dual_map(self, rows: list[Any], signs: Array) -> Sparse:
        """D, which gives the `dual_of` variables from the multipliers."""
        variables = [self.atoms.objects[atom] for atom in self.duals]
        place = {id(_constraint(variable)): k for k, variable in enumerate(variables)}
        found = [j for j, row in enumerate(rows) if id(row) in place] if place else []
        columns = [place[id(rows[j])] for j in found]
        defining = {id(found.constraint) for found in self.reader.defined.sources}
        divided = {id(source) for source, _, _ in self.reader.cones.heights}
        is_written = self.reader.purpose is Purpose.TRANSFORM
        for variable in self.reader.players.multipliers if is_written else variables:
            if id(constraint := _constraint(variable)) in defining:
                raise BilevelError(
                    f"'{variable.name}' is the dual_of '{constraint.name}', which defines a "
                    "variable and is substituted. Its value is loaded after a solve, but no "
                    "expression or transformation can use it. Delete the dual_of."
                )
            if id(constraint) in divided:
                raise BilevelError(
                    f"'{variable.name}' is the dual_of '{constraint.name}', a squared cone, whose "
                    "multiplier grows without bound near the apex. Write it as sqrt(...) <= t."
                )
        for k in sorted(set(range(len(variables))) - set(columns))[:1]:
            raise BilevelError(
                f"'{variables[k].name}' is the dual_of a constraint that has no multiplier. Use "
                "an active constraint of a follower, or a SharedConstraint that is priced."
            )
        return from_entries(signs[found], columns, found, (len(variables), len(rows)))

    def _resting_value(self, atom: int) -> float:
        held, lower, upper = self.atoms.objects[atom].value, self.lower[atom], self.upper[atom]
        if self.integer[atom]:
            held, lower, upper = np.round(held or 0.0), np.ceil(lower), np.floor(upper)
        return float(np.clip(np.nan_to_num(held or 0.0), lower, upper))


def _objects(things: list[Any]) -> Array:
    return np.fromiter(things, object, len(things))


def _constraint(multiplier: Any) -> Any:
    return multiplier.parent_component().constraint(multiplier.index())


def _limit_name(source: Any, A: Sparse, row: int) -> str:
    if source.__class__ in _UNSTATED:
        return source.name
    side = "bounds" if row >= A.shape[0] else "upper bound" if A[[row]].sum() > 0 else "lower bound"
    return f"{side} of {source.name}"


def _matrix(table: Table, width: int) -> Sparse:
    kind = index_type(width, len(table.atoms), len(table.starts))
    data = np.array(table.factors, float), np.array(table.atoms, kind), np.array(table.starts, kind)
    matrix = sp.csr_array(data, shape=(len(table.constants), width))
    matrix.eliminate_zeros()
    return matrix


def _functions(sums: Sums, operands: Sparse, offsets: Array) -> Functions:
    constants = np.array(sums.constants, dtype=float)
    return Functions(_matrix(sums, operands.shape[1]), constants, *_terms(sums, operands, offsets))


def _terms(
    found: Sums | Rows, operands: Sparse, offsets: Array
) -> tuple[Sparse, Array, tuple[Batch, ...]]:
    index = np.array([k for lists in found.terms.values() for k in lists[2]], dtype=np.int64)
    index = np.where(index >= 0, index, operands.shape[1] + ~index)
    batches = tuple(
        Batch(template, np.array(rows), np.array(weights))
        for template, (rows, weights, _) in found.terms.items()
    )
    return operands[index], offsets[index], batches
