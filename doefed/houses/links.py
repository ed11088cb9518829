"""Which envelope is in force at a house whose link can fail."""

import numpy as np

from doefed.arrays import Array
from doefed.envelopes.polygons import Polygons
from doefed.houses.population import draws
from doefed.study.keys import Study

LINK_STATES = ("up", "running_out", "default")
UP, RUNNING_OUT, DEFAULT = range(len(LINK_STATES))


class Links:
    """Time is cut into outage-long spells, offset for each house, and a seeded share of them are lost."""

    def __init__(self, study: Study, ids: Array, import_limit_kw: Array) -> None:
        self._study, self._ids = study, ids
        self._default = Polygons.limits(np.full(len(ids), study.field.default_export_kw), import_limit_kw)
        self._last = self._default
        self._received_s = np.full(len(ids), -np.inf)
        self._offset = draws(ids, study.seed, "link offset")
        self.state = np.full(len(ids), UP)

    def in_force(self, step: int, issued: Polygons) -> Polygons:
        field, now_s = self._study.field, step * self._study.time.step_s
        if not field.link_loss_share:
            return issued
        spell = (now_s / field.link_outage_s + self._offset).astype(int)
        lost = np.zeros(len(spell), bool)
        for number in np.unique(spell):
            lost |= (spell == number) & (draws(self._ids, self._study.seed, "link", number) < field.link_loss_share)
        self._received_s[~lost] = now_s
        expired = lost & (now_s - self._received_s >= field.envelope_valid_s)
        self.state = np.where(expired, DEFAULT, np.where(lost, RUNNING_OUT, UP))
        self._last = issued.unless(lost, self._last)
        return self._last.unless(expired, self._default)
