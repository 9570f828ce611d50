"""A slice's power flow at some inputs, with its first and second derivatives.

The circuit is linear, so the only equations that are not are those of the legs that carry a given
power: V conj(I) = S. Differentiated, they give the slopes of the currents, and through them those
of every output. One adjoint solve gives what power is worth at each leg, and with it the Hessian
of the Lagrangian, reduced to the inputs.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dal_dispatch.arrays import Array, Complex, Indices
from dal_dispatch.network.equations import Equations
from dal_dispatch.network.reduction import Jacobian

# Far from the agreement, the inputs can be such that no feeder carries them.
_HELD_PU, _ACROSS_PU = (0.6, 1.5), (0.5, 3.5)
_ITERATIONS, _SETTLED_PU = 40, 1e-7
_USABLE_PU = 1e-3  # the last change of an iteration that has not settled, but is kept


class Demand(NamedTuple):
    """The loads at their rated voltage, by leg and step."""

    kva: Complex
    kva_per_kw_shed: Complex


class OperatingPoint:
    """The power flow for some inputs, which are by row and step. It starts from `currents`.

    Where it has no solution those currents stay, and the slopes carry what they leave unbalanced.
    """

    def __init__(
        self, equations: Equations, demand: Demand, inputs: Array, currents: Complex
    ) -> None:
        self.equations, self.demand, self.inputs = equations, demand, inputs.copy()
        lowest, highest = ((pu**2 - 1) / (2 * equations.per_kw) for pu in _HELD_PU)
        self.inputs[equations.u_inputs] = inputs[equations.u_inputs].clip(lowest, highest)
        feeds = inputs[: equations.feeds] + 1j * inputs[equations.feeds : 2 * equations.feeds]
        self._fed_kva = feeds[equations.feed_of_leg] * equations.share_of_leg[:, None]
        shed_kw = inputs[equations.shed_inputs[equations.bus_of_leg]]
        self._served_kva = demand.kva - demand.kva_per_kw_shed * shed_kw

        self.drives = self._solve(np.vstack([currents, equations.held_voltages(self.inputs)]))
        self.readings = equations.read(self.drives)
        self.outputs = equations.outputs(self.readings)
        self.currents = self.drives[: equations.driven]
        self._across = _nonzero(self.readings[: equations.driven])
        self.unbalanced_kva = self._leg_kva(self._across) - self._across * self.currents.conj()

    def slopes(self, outputs: Indices, weights: Complex) -> tuple[Array, Array]:
        """Linearise the real parts of some weighted sums of outputs.

        `weights` are by step, sum and output. Returns the sums' values once the legs are balanced,
        by sum and step, and their slopes, by step, sum and input.
        """
        on_drives = self._on_drives(outputs, weights)
        values = weights @ self.outputs[outputs].T[..., None]
        values += on_drives.swapaxes(1, 2) @ self._balancing.T[..., None]
        return values[..., 0].real.T, self._by_input(on_drives).transpose(1, 2, 0)

    def predict(self, move: Array) -> tuple[Complex, Complex]:
        """To first order, the drives' change and all outputs after the inputs move."""
        equations, (by_a, by_b) = self.equations, self._output_slopes
        direct = self._balancing + equations.onto_drives @ (self._direct * move[equations.moved_by])
        change = self._jacobian.solve(direct.T[..., None])[..., 0].T
        readings = equations.reduction.read(change)
        outputs = self.outputs + by_a * readings[equations.a] + by_b * readings[equations.b].conj()
        return change, outputs

    def worth(self, prices: Complex) -> "Worth":
        """The derivatives of Re(prices' outputs)."""
        priced, driven = np.flatnonzero(prices.any(axis=1)), self.equations.driven
        on_drives = self._on_drives(priced, prices[priced].T[:, None])
        on_legs, on_held = np.split(on_drives[..., 0].T, [driven])
        gradient = self._by_input(on_drives)[..., 0]
        return Worth(prices, gradient, on_legs.conj() / self._across, on_held)

    def hessian(self, worth: "Worth", inputs: Indices) -> Array:
        """Return the Lagrangian's second derivatives by some inputs, as one matrix a step.

        It leaves out how loads curve with the voltage.
        """
        equations, driven = self.equations, self.equations.driven
        links, columns = np.nonzero(equations.moved_by[:, None] == inputs)
        direct = np.zeros((self.inputs.shape[1], equations.drives, len(inputs)), dtype=complex)
        direct[:, equations.moved[links], columns] = self._direct[links].T
        slopes = self._jacobian.solve(direct)

        priced = np.flatnonzero(worth.prices.any(axis=1))
        readings = np.concatenate([equations.a[priced], equations.b[priced], np.arange(driven)])
        parts = equations.reduction.read(slopes, readings)
        a, b, across = np.split(parts, [len(priced), 2 * len(priced)], axis=1)
        prices = worth.prices[priced].T[..., None]
        is_logarithm = np.isin(priced, equations.logarithms)[:, None]
        at_point = _nonzero(self.readings[equations.a[priced]]).T[..., None]
        of_outputs = prices * np.where(is_logarithm, -a / at_point**2, 2 * b.conj())
        of_legs = -2 * worth.on_power.T[..., None] * slopes[:, :driven].conj()

        # A held voltage is the root of u, turned by the angle.
        held = self.drives[driven:].T[..., None]
        relative, price = slopes[:, driven:] / held, worth.on_held.T[..., None] * held
        of_held = [price * relative, -2 * price * relative.real]
        left = np.concatenate([a, across, relative, relative.real], axis=1)
        right = np.concatenate([of_outputs, of_legs, *of_held], axis=1)
        matrices = (left.swapaxes(1, 2) @ right).real
        return (matrices + matrices.swapaxes(1, 2)) / 2

    def _solve(self, guess: Complex) -> Complex:
        """Iterate I = conj(S / V), and keep the steps in which that settles on sane voltages."""
        reduction, legs = self.equations.reduction, slice(self.equations.driven)
        drives, first = guess.copy(), reduction.read(guess, legs)
        across, change = first, np.zeros(guess.shape[1])
        with np.errstate(all="ignore"):
            for _ in range(_ITERATIONS):
                safe = _nonzero(across)
                drives[legs] = (self._leg_kva(safe) / safe).conj()
                last, across = across, reduction.read(drives, legs)
                change = np.abs(across - last).max(axis=0, initial=0.0)
                if not ((change > _SETTLED_PU) & _is_sane(across)).any():
                    break
        has_settled = (change < _USABLE_PU) & _is_sane(across)
        guess[legs] *= _is_sane(first)
        return np.where(has_settled, drives, guess)

    def _leg_kva(self, across: Complex) -> Complex:
        """The power into the network."""
        return np.vstack([-self._drawn(self._served_kva, across), self._fed_kva])

    def _drawn(self, rated_kva: Complex, across: Complex, *, slope: bool = False) -> Complex:
        """What the loads draw at the voltages across their legs, or its slope by their size."""
        circuit, legs = self.equations.circuit, self.equations.load_legs
        if circuit.has_constant_loads:
            return np.zeros_like(rated_kva) if slope else rated_kva
        response = circuit.load_slopes if slope else circuit.load_response
        active, reactive = response(np.abs(across[: len(legs)]), legs)
        return rated_kva.real * active + 1j * rated_kva.imag * reactive

    @cached_property
    def _jacobian(self) -> Jacobian:
        """The legs' equations I = conj(S / V), differentiated by V (alpha) and conj(V) (beta)."""
        across, loads = self._across, len(self.equations.load_legs)
        alpha, beta = np.zeros((2, *self.drives.shape), dtype=complex)
        by_size = -self._drawn(self._served_kva, across, slope=True)
        alpha[:loads] = by_size.conj() / (2 * np.abs(across[:loads]))
        beta[: len(across)] = (alpha[: len(across)] * across - self.currents) / across.conj()
        return self.equations.reduction.jacobian(alpha, beta)

    @cached_property
    def _direct(self) -> Complex:
        """How each input moves a drive while the voltages stand still, as in `Equations.moved`."""
        equations, across, loads = self.equations, self._across, len(self.equations.load_legs)
        by_shed = (self._drawn(self.demand.kva_per_kw_shed, across) / across[:loads]).conj()
        by_p = equations.share_of_leg[:, None] / across[loads:].conj()
        by_angle = 1j * equations.per_kw * self.drives[equations.driven :]
        by_u = -1j * by_angle / (1 + 2 * equations.per_kw * self.inputs[equations.u_inputs])
        return np.vstack([by_shed, by_p, -1j * by_p, by_u, by_angle])

    @cached_property
    def _balancing(self) -> Complex:
        """The change of the drives that would balance the legs at these voltages."""
        change = np.zeros_like(self.drives)
        change[: len(self._across)] = (self.unbalanced_kva / self._across).conj()
        return change

    @cached_property
    def _output_slopes(self) -> tuple[Complex, Complex]:
        """Of each output, by its reading a and by the conjugate of its reading b."""
        equations = self.equations
        by_a, by_b = self.readings[equations.b].conj(), self.readings[equations.a]
        by_a[equations.logarithms] = 1 / by_b[equations.logarithms]
        return by_a, by_b

    def _on_drives(self, outputs: Indices, weights: Complex) -> Complex:
        """What a direct change of each drive adds to some sums, by step, drive and sum."""
        equations = self.equations
        by_a, by_b = (weights * factor[outputs].T[:, None] for factor in self._output_slopes)
        on_readings = np.concatenate([by_a, by_b.conj()], axis=2).swapaxes(1, 2)
        readings = np.concatenate([equations.a[outputs], equations.b[outputs]])
        on_drives = equations.reduction.read_transposed(on_readings, readings)
        return self._jacobian.solve_adjoint(on_drives)

    def _by_input(self, on_drives: Complex) -> Array:
        """The slopes of those sums, by input, step and sum."""
        equations = self.equations
        links = (on_drives.swapaxes(0, 1)[equations.moved] * self._direct[..., None]).real
        return (equations.onto_inputs @ links.reshape(len(links), -1)).reshape(-1, *links.shape[1:])


class Worth(NamedTuple):
    """What changes are worth, at some prices on the outputs. Arrays are by row and step."""

    prices: Complex
    gradient: Array  # by input
    on_power: Complex  # of each driven leg
    on_held: Complex  # on each held voltage


def _is_sane(across: Complex) -> np.ndarray:
    """Return whether each step has voltages that a feeder could have across all legs."""
    size = np.abs(across)
    return np.logical_and.reduce((size > _ACROSS_PU[0]) & (size < _ACROSS_PU[1]))


def _nonzero(voltages: Complex) -> Complex:
    return np.where(np.abs(voltages) > 1e-3, voltages, 1e-3)
