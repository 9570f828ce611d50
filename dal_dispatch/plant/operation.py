"""Takes orders, forecasts, changes and sessions, and keeps the answer to the last one."""

from collections import Counter
from dataclasses import asdict, replace
from typing import Any

from dal_dispatch.case.model import Case
from dal_dispatch.documents.text import listing
from dal_dispatch.messages import Change, Forecast, Order, Readings, Rejected, Session
from dal_dispatch.plant.changes import Changes
from dal_dispatch.plant.forecasts import Forecasts
from dal_dispatch.plant.orders import Orders, in_words
from dal_dispatch.plant.record import Event
from dal_dispatch.plant.sessions import Moment, Sessions

_MOST_EVENTS = 1000  # in one step, or during a pause


class Operation:
    """Holds all that operators have sent to a plant or a site, and its events for the record.

    Orders act at once. Forecasts, changes and sessions act when the plant asks for them.
    """

    def __init__(
        self,
        orders: Orders,
        forecasts: Forecasts,
        changes: Changes,
        sessions: Sessions,
        faults: Counter[str],
        *,
        is_whole: bool,
    ) -> None:
        self.orders = orders
        self.forecasts = forecasts
        self.changes = changes
        self.sessions = sessions
        self._faults = faults
        self._is_whole = is_whole  # or else it knows the units and profiles of one site alone
        self.receipt = self.refusal = self.warning = ""
        self.passed_over: list[str] = []
        self.is_steered = False  # the run has left its case, and cannot be compared with it
        self._events: list[Event] = []  # of the step that runs
        self._coming: list[Event] = []  # of the next step

    def take(self, message: Order | Forecast | Change, step: int) -> None:
        """Act on a message during a step, or say in `refusal` why not."""
        self._begin_answer(message.receipt)
        if not self._is_whole:
            message = self._own_part(message)
        try:
            if isinstance(message, Order):
                self._take_order(message)
            elif isinstance(message, Forecast):
                self._note_forecast(message, self.forecasts.add(message, step))
                warnings = self.forecasts.warnings(message.profiles)
                self.warning = "; ".join(f"{source} {text}" for source, text in warnings.items())
            else:
                for text in self.changes.add(message):
                    self.note(Event("change", text))
                self.is_steered |= bool(self.changes.units_down)
        except Rejected as fault:
            self.refusal = str(fault)
            self._faults[f"{type(message).__name__.lower()} refused"] += 1

    def take_session(self, session: Session, moment: Moment) -> None:
        """Act on a session, or say in `refusal` why not."""
        self._begin_answer(session.receipt)
        if not (self._is_whole or session.unit in self.changes.units):
            self.passed_over = [session.unit]
            return
        self.refusal = self._add_session(session, moment)
        if not self.refusal:
            self.warning = self.sessions.warning(session.unit)

    def take_from_rig(self, readings: Readings, own: Case, moment: Moment) -> None:
        """Take the new sessions in a rig's readings, and note the cars that came or went."""
        for text in self.sessions.note_plugs(readings, own):
            self._note_session(text, moment)
        for session in self.sessions.new_in(readings, own):
            if refusal := self._add_session(session, moment):
                self._note_session(f"the rig's session was refused: {refusal}", moment)

    def take_from_file(self, forecast: Forecast, step: int, replaced: range) -> None:
        """Take values of the forecast file, as `Forecasts.add_from_file` does."""
        first = self.forecasts.add_from_file(forecast, step, replaced)
        if replaced:
            self._note_forecast(forecast, first)

    def note(self, event: Event, *, at_once: bool = False) -> None:
        """Keep an event for the record of the next step, or of this one."""
        events = self._events if at_once else self._coming
        if events[-1:] != [event] and len(events) < _MOST_EVENTS:
            events.append(event)

    def begin_step(self) -> None:
        self._events += self._coming
        self._coming = []

    def end_step(self) -> list[Event]:
        events, self._events = self._events, []
        return events

    def snapshot(self) -> dict[str, Any]:
        return {
            "stops": [asdict(stop) for stop in self.orders.standing],
            "forecasts": self.forecasts.snapshot(),
            "changes": self.changes.snapshot(),
            "sessions": self.sessions.snapshot(),
            "events": self._events + self._coming,
            "is_steered": self.is_steered,
        }

    def restore(self, saved: dict[str, Any], *, with_order: bool) -> None:
        stops = saved.get("stops", [])
        if saved.get("standing"):  # as version 1.1.0 kept its one stop
            stops = [saved["standing"] | {"by": None}]
        if with_order:
            for stop in stops:
                self.orders.add(Order(**stop))
        self.forecasts.restore(saved["forecasts"])
        self.changes.restore(saved["changes"])
        if "sessions" in saved:
            self.sessions.restore(saved["sessions"])
        self._coming = [Event(*event) for event in saved["events"]]
        self.is_steered = saved["is_steered"]

    def _begin_answer(self, receipt: str) -> None:
        self.receipt = receipt
        self.refusal = self.warning = ""
        self.passed_over = []

    def _take_order(self, order: Order) -> None:
        before = self.orders.actions
        try:
            self.orders.add(order)
        finally:  # a resume that is refused may still have ended its sender's stop
            if self.orders.actions != before:
                self.note(Event("order", in_words(order)), at_once=order.action != "resume")
        self.is_steered |= order.action == "safe"

    def _add_session(self, session: Session, moment: Moment) -> str:
        """Take a session. Return why it was refused, or an empty text."""
        try:
            self._note_session(self.sessions.add(session, moment), moment)
        except Rejected as fault:
            self._faults["session refused"] += 1
            return str(fault)
        return ""

    def _note_session(self, text: str, moment: Moment) -> None:
        self.is_steered = True
        self.note(Event("session", text), at_once=moment.counts_from < 1)

    def _note_forecast(self, forecast: Forecast, first: int) -> None:
        self.is_steered = True
        if forecast.profiles:
            names = listing(list(forecast.profiles))
            self.note(Event("forecast", f"of {names} from step {first}"))

    def _own_part(self, message: Order | Forecast | Change) -> Order | Forecast | Change:
        """Return a message without the profiles and units that this site does not have.

        One message may go to every site, so such names are no mistake. They go into `passed_over`.
        """
        if isinstance(message, Forecast):
            own = {k: v for k, v in message.profiles.items() if k in self.forecasts.names}
            self.passed_over = [name for name in message.profiles if name not in own]
            return replace(message, profiles=own)
        if isinstance(message, Change) and (units := message.units_down):
            self.passed_over = [unit for unit in units if unit not in self.changes.units]
            return replace(message, units_down=[u for u in units if u in self.changes.units])
        return message
