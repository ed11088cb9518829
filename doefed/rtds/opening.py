"""What the rack's commands read before they start."""

from doefed.grid.model import Model
from doefed.rtds.mapping import point_map, pv_owners
from doefed.rtds.points import PointMap
from doefed.study.customers import read_customers
from doefed.study.keys import Study


def model_and_map(study: Study) -> tuple[Model, PointMap]:
    site = study.sites()[0]
    model = Model(site.model, site.frequency_hz)
    return model, point_map(study, model, pv_owners(model, read_customers(site.customers)))
