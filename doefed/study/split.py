"""Which federate serves which feeders and customers. Every federate works this out from the study alone."""

from typing import NamedTuple

from doefed.study.keys import Site, Study

IDS_PER_FEEDER = 1_000_000  # a customer's id is its feeder's number times this, plus its row in customers.csv


class Share(NamedTuple):
    """One of `parts` equal shares of a feeder's customers."""

    site: Site
    part: int
    parts: int


class Split:
    def __init__(self, study: Study) -> None:
        self.sites = study.sites()
        self.clusters = study.federation.clusters
        self.parts = min(study.federation.parts, len(self.sites))

    def sites_of(self, part: int) -> list[Site]:
        return [self.sites[k] for k in _block(part, self.parts, len(self.sites))]

    def shares_of(self, cluster: int) -> list[Share]:
        """A run of whole feeders or, with more clusters than feeders, a share of one."""
        if self.clusters <= len(self.sites):
            return [Share(self.sites[k], 0, 1) for k in _block(cluster, self.clusters, len(self.sites))]
        blocks = ((site, _block(site.number, len(self.sites), self.clusters)) for site in self.sites)
        return [Share(site, block.index(cluster), len(block)) for site, block in blocks if cluster in block]

    def overlap(self, cluster: int, part: int) -> bool:
        return any(share.site.number in _block(part, self.parts, len(self.sites)) for share in self.shares_of(cluster))


def _block(number: int, blocks: int, items: int) -> range:
    return range(number * items // blocks, (number + 1) * items // blocks)
