"""The best possible day of a transport case with linear costs, as one mixed-integer program.

It takes a case from the product's reader, and shares none of its modelling. HiGHS solves it, with
a binary for the direction of each grid connection and each battery in each step, and one for
whether a load with `min_kw` runs.
"""

from datetime import datetime

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp


class Model:
    """A mixed-integer program. A series is an array of column numbers, with one for each step."""

    def __init__(self, steps):
        self.steps = steps
        self.columns, self.entries, self.limits = [], [], []

    def series(self, least, most, cost=0.0, is_integer=False):
        first = len(self.columns)
        table = [np.broadcast_to(x, self.steps) for x in (least, most, cost, is_integer)]
        self.columns += zip(*table, strict=True)
        return first + np.arange(self.steps)

    def row(self, terms, least, most):
        """Bound a sum of terms, each of which is a column and its weight."""
        self.entries += [(len(self.limits), column, weight) for column, weight in terms]
        self.limits.append((least, most))

    def one_of(self, one, one_most, other, other_most):
        """Let only one of two series be above zero in each step."""
        chosen = self.series(0, 1, is_integer=True)
        for t in range(self.steps):
            self.row([(one[t], 1), (chosen[t], -one_most)], -np.inf, 0)
            self.row([(other[t], 1), (chosen[t], other_most)], -np.inf, other_most)

    def solve(self):
        """Return the least cost, and the values of all columns."""
        least, most, cost, is_integer = np.array(self.columns, dtype=float).T
        rows, columns, weights = zip(*self.entries, strict=True)
        matrix = sparse.coo_matrix((weights, (rows, columns)), (len(self.limits), len(cost)))
        result = milp(
            cost,
            constraints=LinearConstraint(matrix, *np.array(self.limits).T),
            bounds=Bounds(least, most),
            integrality=is_integer,
            options={"mip_rel_gap": 1e-4},
        )
        if not result.success:
            raise RuntimeError(result.message)
        return result.fun, result.x


class ExactDay:
    """`cost` is the least cost, and `turnover` all that is then paid and earned at the grid."""

    def __init__(self, case):
        self._case, self._model, self._hours = case, Model(case.steps), case.step_hours
        self._trades = []
        model, feeds = self._model, {bus.id: [] for bus in case.buses}
        for unit in case.units:
            if unit.cost_quadratic:
                raise ValueError(f"{unit.id} has a quadratic cost")
            feeds[unit.bus] += getattr(self, f"_{unit.kind}")(unit)
        for line in case.lines:
            flow = model.series(-line.max_kw, line.max_kw)
            feeds[line.from_bus].append((flow, -1))
            feeds[line.to_bus].append((flow, 1))
        for bus in case.buses:
            load = bus.load_kw * self._profile(bus.profile)
            shed = model.series(0, load.clip(0), case.shed_cost * self._hours)
            for t in range(case.steps):
                terms = [(series[t], sign) for series, sign in feeds[bus.id]]
                model.row([*terms, (shed[t], 1)], load[t], load[t])
        self.cost, x = model.solve()
        self.turnover = sum(np.abs(price) @ x[kw] for kw, price in self._trades) * self._hours

    def _profile(self, name, otherwise=1.0):
        if name is None:
            return np.full(self._case.steps, otherwise)
        return self._case.profiles.window(name, 0, self._case.steps)

    # Each kind of unit returns what it feeds to its bus, as series with their signs.

    def _grid(self, unit):
        model = self._model
        buy = self._profile(unit.price_profile, unit.cost_linear)
        sell = buy
        if unit.export_price_profile or unit.export_price is not None:
            sell = self._profile(unit.export_price_profile, unit.export_price)
        bought = model.series(
            0, unit.import_kw * self._profile(unit.import_limit_profile), buy * self._hours
        )
        sold = model.series(
            0, unit.export_kw * self._profile(unit.export_limit_profile), -sell * self._hours
        )
        if (sell > buy).any():
            model.one_of(bought, unit.import_kw, sold, unit.export_kw)
        if unit.demand_charge:  # the run lies in one billing period
            rise = model.series(0, np.inf, np.eye(self._case.steps)[0] * unit.demand_charge)[0]
            for kw in bought:
                model.row([(kw, 1), (rise, -1)], -np.inf, unit.initial_peak_kw)
        self._trades += [(bought, buy), (sold, sell)]
        return [(bought, 1), (sold, -1)]

    def _generator(self, unit):
        power = self._model.series(unit.min_kw, unit.max_kw, unit.cost_linear * self._hours)
        for t in range(1, self._case.steps):
            self._model.row([(power[t], 1), (power[t - 1], -1)], -unit.ramp_kw, unit.ramp_kw)
        return [(power, 1)]

    def _solar(self, unit):
        offer = unit.peak_kw * self._profile(unit.profile)
        return [(self._model.series(0, offer, unit.cost_linear * self._hours), 1)]

    def _storage(self, unit):
        model, hours, size = self._model, self._hours, unit.capacity_kwh
        if unit.soc_by or unit.soc_final is not None:
            raise ValueError(f"{unit.id} has a target for its SoC")
        given = model.series(0, unit.discharge_kw, (unit.cost_linear + unit.wear_cost) * hours)
        taken = model.series(0, unit.charge_kw, -unit.cost_linear * hours)
        if unit.charge_efficiency * unit.discharge_efficiency < 1:
            model.one_of(given, unit.discharge_kw, taken, unit.charge_kw)
        kwh = model.series(unit.soc_min * size, unit.soc_max * size)
        for t in range(self._case.steps):
            terms = [(kwh[t], 1), (given[t], hours / unit.discharge_efficiency)]
            terms.append((taken[t], -hours * unit.charge_efficiency))
            start = 0.0 if t else unit.retention * unit.soc_initial * size
            if t:
                terms.append((kwh[t - 1], -unit.retention))
            model.row(terms, start, start)
        return [(given, 1), (taken, -1)]

    def _flexible_load(self, unit):
        """Only one window, in whole steps of a run that begins at midnight."""
        opens, closes = (datetime.strptime(time, "%H:%M") for time in (unit.opens, unit.closes))
        begins = np.arange(self._case.steps) * self._hours
        is_open = (begins >= opens.hour + opens.minute / 60) & (
            begins < closes.hour + closes.minute / 60
        )
        taken = self._model.series(0, unit.max_kw * is_open, -unit.cost_linear * self._hours)
        most_kwh = unit.energy_kwh + unit.min_kw * self._hours  # its last step may give too much
        self._model.row([(kw, self._hours) for kw in taken], unit.energy_kwh, most_kwh)
        if unit.min_kw:
            is_on = self._model.series(0, 1, is_integer=True)
            for kw, on in zip(taken, is_on, strict=True):
                self._model.row([(kw, 1), (on, -unit.min_kw)], 0, np.inf)
                self._model.row([(kw, 1), (on, -unit.max_kw)], -np.inf, 0)
        return [(taken, -1)]

    def _thermal_load(self, unit):
        """It must stay within its band. Heat that is added early in a step cools until its end."""
        model, hours, loss = self._model, self._hours, unit.loss_kw_per_kelvin
        cop = self._profile(unit.cop_profile, unit.cop)
        lost_kw = unit.demand_kw * self._profile(unit.demand_profile)
        lost_kw = lost_kw - loss * self._profile(unit.ambient_profile, unit.ambient_c)
        kept = np.exp(-loss * hours / unit.kwh_per_kelvin)
        kelvin_per_kw = (1 - kept) / loss if loss else hours / unit.kwh_per_kelvin
        taken = model.series(0, unit.max_kw, -unit.cost_linear * hours)
        celsius = model.series(unit.min_c, unit.max_c)
        for t in range(self._case.steps):
            terms = [(celsius[t], 1), (taken[t], -kelvin_per_kw * cop[t])]
            known = -kelvin_per_kw * lost_kw[t] + (0.0 if t else kept * unit.initial_c)
            if t:
                terms.append((celsius[t - 1], -kept))
            model.row(terms, known, known)
        return [(taken, -1)]
