"""Reading the rows of many clusters, or of many feeder federates, as one table."""

import numpy as np

from doefed.arrays import Array
from doefed.dispatch.records import CLOSE, RESPOND, THERMOSTAT, Signal
from doefed.envelopes.issued import Status
from doefed.envelopes.polygons import Faces, Polygons
from doefed.errors import listing
from doefed.federation import messages
from doefed.federation.configs import expand
from doefed.federation.messages import Message, Record
from doefed.federation.roles import role_of
from doefed.federation.runtime import Federate, bad_message, joined
from doefed.grid.records import Head
from doefed.study.roster import Roster
from doefed.study.split import Split


class Clusters:
    """The households that a federate deals with. Rows are in the order of `roster`."""

    def __init__(self, federate: Federate) -> None:
        rosters = federate.receive_each(messages.ROSTER)
        self._federate, self.roster = federate, joined(rosters)
        self._rows = [len(roster.id) for roster in rosters]
        self._doe_rows = [int((roster.kind == "doe").sum()) for roster in rosters]

    def read(self, message: Message[Record], index: int = 0) -> Record:
        return self._federate.gather(message, index, self._doe_rows if message is messages.PREFERENCES else self._rows)


class Plants:
    """The feeder federates that a federate deals with. Voltages are in the order of `ports`."""

    def __init__(self, federate: Federate, roster: Roster) -> None:
        ports, split = federate.receive_each(messages.PORTS), Split(federate.study)
        self._federate, self.ports = federate, joined(ports)
        self._rows = [len(each.id) for each in ports]
        self._feeders = [len(split.sites_of(part)) for part in federate.peers["part"]]
        self._customer = roster.rows_of(self.ports.id)
        self._phases = np.bincount(self._customer + 1, minlength=len(roster.id) + 1)[1:]
        if role_of(federate.member.name)[0] != "dnsp" and not self._phases.all():  # a DNSP's roster has others' too
            names = ", ".join(expand(messages.PORTS.key, self._federate.peers))
            raise bad_message(names, f"has no port for {listing(roster.customer[self._phases == 0])}")

    def voltages(self, sample: int) -> Array:
        return self._federate.gather(messages.VOLTAGES, sample, self._rows).voltage_v

    def customer_voltages(self, sample: int) -> Array:
        """The mean over each customer's phases, in the roster's order."""
        return np.bincount(self._customer + 1, self.voltages(sample), len(self._phases) + 1)[1:] / self._phases

    def head(self, sample: int) -> Head:
        return self._federate.gather(messages.HEAD, sample, self._feeders)

    def status(self, step: int) -> Status:
        """Each feeder's. A DNSP that publishes none is recorded as `external`."""
        parts = []
        for key, count in zip(expand(messages.STATUS.key, self._federate.peers), self._feeders, strict=True):
            silent = Status._make(np.full(count, value) for value in ("external", "", np.nan, np.nan, 0, ""))
            published = self._federate.is_published(key)
            parts.append(self._federate.receive(key, messages.STATUS, (step, 0), count) if published else silent)
        return joined(parts)


def broadcast(federate: Federate, step: int, round: int) -> Signal:
    """The aggregator's signal for a round."""
    [signal], study = federate.receive_each(messages.SIGNAL, step, round), federate.study
    if signal.action not in (THERMOSTAT, RESPOND, CLOSE):
        raise bad_message(messages.SIGNAL.key, f"has the unknown action {signal.action:g}")
    due = min(study.demand_response.horizon_steps, study.time.steps - step) if signal.action == RESPOND else 1
    if len(signal.value) != due:
        raise bad_message(messages.SIGNAL.key, f"has the wrong length: {len(signal.value)} values, where {due} are due")
    return signal


def own_envelopes(federate: Federate, houses: Roster, step: int) -> Polygons:
    """The polygons that the DNSP issued to these houses."""
    faces: Faces = federate.gather(messages.ENVELOPES, step)
    house = houses.rows_of(faces.id)
    ours = house >= 0
    normal, names = (faces.a_p + 1j * faces.a_q)[ours], ", ".join(expand(messages.ENVELOPES.key, federate.peers))
    if len(missing := np.setdiff1d(np.arange(len(houses.id)), house)):
        raise bad_message(names, f"has no half-plane for {listing(houses.customer[missing])}")
    if len(blank := np.unique(house[ours][normal == 0])):
        raise bad_message(names, f"has a half-plane with no direction for {listing(houses.customer[blank])}")
    return Polygons.from_faces(len(houses.id), house[ours], normal, faces.b[ours])
