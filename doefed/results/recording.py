"""Turning each finished step into rows."""

import threading
from pathlib import Path
from typing import Any

import numpy as np

from doefed.arrays import Array
from doefed.dispatch.records import CAUSES, total
from doefed.dispatch.schedule import PHASES
from doefed.errors import RunError
from doefed.grid.records import Ports
from doefed.houses.links import LINK_STATES
from doefed.houses.outlook import Market
from doefed.results.figures import Figures
from doefed.results.folder import ResultsFolder
from doefed.results.records import Sample, Step, Usage
from doefed.results.writing import Tables
from doefed.study.keys import Study
from doefed.study.roster import Roster
from doefed.study.split import IDS_PER_FEEDER


class Recording:
    """Rows are in the order of feeder and customers.csv, however the run was split."""

    def __init__(
        self, study: Study, folder: Path, roster: Roster, customers: Any, ports: Ports, rack_ports: Ports | None
    ) -> None:
        self._study, self._folder, self._roster, self._market = study, ResultsFolder(folder), roster, Market(study)
        self._tables, self._busy = Tables(folder, study.results.format == "parquet"), threading.Lock()
        self._summary, self._order = self._folder.summary(), np.argsort(roster.id)
        self._sites = [site.name for site in study.sites()]
        self._port_customer, self._port_order = roster.rows_of(ports.id), np.lexsort([ports.phase, ports.id])
        if (self._port_customer < 0).any():
            raise RunError("A feeder's ports name an id that is in no roster.")
        self._phases = np.bincount(self._port_customer)
        self._who = {table: self._naming(table) for table in ("meters", "dispatch", "envelopes", "customers")}
        self._port_columns = self._named("meters", self._port_customer[self._port_order])
        self._port_columns["phase"] = ports.phase[self._port_order]
        self._rack_ports, self._rack_place = rack_ports, None
        if rack_ports:
            place = {port: k for k, port in enumerate(zip(*ports, strict=True))}
            self._rack_place = np.array([place[port] for port in zip(*rack_ports, strict=True)], int)
        self._figures = Figures(study, roster, customers, self._port_customer, self._rack_place)

        columns = {name: column[self._order] for name, column in customers._asdict().items()}
        columns |= {
            "nominal_v": roster.nominal_v[self._order],
            "meter": self._tables.text("customers", columns["meter"]),
        }
        if rack_ports:
            columns["measured"] = np.isin(roster.id, rack_ports.id)[self._order].astype(int)
        named = self._named("customers", self._order)
        self._tables.append("customers", named | columns | named)
        self._commit()

    def _naming(self, table: str) -> dict[str, Array]:
        feeder = self._tables.text(table, self._sites)[self._roster.id // IDS_PER_FEEDER]
        customer = {"customer": self._tables.text(table, self._roster.customer)}
        return {"feeder": feeder} | customer if len(self._sites) > 1 else customer

    def _named(self, table: str, rows: Array) -> dict[str, Array]:
        return {name: column[rows] for name, column in self._who[table].items()}

    def _feeder_column(self) -> dict[str, Array]:
        return {"feeder": self._tables.text("feeders", self._sites)} if len(self._sites) > 1 else {}

    def add(self, step: Step) -> None:
        number, time = self._summary["steps_done"], self._study.time
        stamps = np.array([[time.sample_start(sample).isoformat()] for sample in time.samples(number)], object)
        outdoor_c, price_per_mwh = (float(values[0]) for values in self._market.actual(number))
        with self._busy:
            if self._study.results.detail != "totals":
                kept = 1 if self._study.results.detail == "steps" else len(stamps)
                self._meters(stamps[:kept], step.samples[:kept])
                self._dispatch(stamps[0, 0], step)
                self._envelopes(stamps[0, 0], step)
            head = np.swapaxes([sample.head for sample in step.samples], 0, 1)
            heads = dict(zip(step.samples[0].head._fields, head, strict=True))
            self._tables.append("head", {"time": stamps} | self._feeder_column() | heads)
            self._rack(stamps, step.samples)
            extremes = self._figures.add(step, price_per_mwh)
            self._steps(stamps[0, 0], step, {"outdoor_c": outdoor_c, "price_per_mwh": price_per_mwh}, extremes)
            self._summary["steps_done"] += 1
            self._commit()

    def _meters(self, stamps: Array, samples: list[Sample]) -> None:
        customer = self._port_customer[self._port_order]
        s_kva = np.array([sample.s_kva[customer] for sample in samples]) / self._phases[customer]
        voltage_v = np.array([sample.voltage_v[self._port_order] for sample in samples])
        values = {"p_kw": s_kva.real, "q_kvar": s_kva.imag, "voltage_v": voltage_v}
        self._tables.append("meters", {"time": stamps} | self._port_columns | values)

    def _dispatch(self, stamp: str, step: Step) -> None:
        account, doe = step.account, self._roster.kind == "doe"
        columns = {"kind": self._roster.kind} | step.ranges._asdict() | account._asdict()
        columns |= {name: columns[name].astype(int) for name in ("outside_range", "outside_envelope")}
        columns["indoor_c"] = np.where(doe, account.indoor_c, np.nan)
        columns["link"] = np.where(doe, np.array(LINK_STATES, object)[account.link.astype(int)], "")
        ordered = {name: column[self._order] for name, column in columns.items()}
        self._tables.append("dispatch", {"time": stamp} | self._named("dispatch", self._order) | ordered)

    def _envelopes(self, stamp: str, step: Step) -> None:
        order = np.argsort(step.in_force.id, kind="stable")
        ids, a_p, a_q, b = (column[order] for column in step.in_force)
        named = self._named("envelopes", self._roster.rows_of(ids))
        self._tables.append("envelopes", {"time": stamp} | named | {"a_p": a_p, "a_q": a_q, "b": b})

    def _rack(self, stamps: Array, samples: list[Sample]) -> None:
        if not self._rack_ports:
            return
        from doefed.rtds import FAULTS

        named = self._named("customers", self._roster.rows_of(self._rack_ports.id))
        voltage_v = np.array([sample.rack_v for sample in samples])
        self._tables.append(
            "rack", {"time": stamps} | named | {"phase": self._rack_ports.phase, "voltage_v": voltage_v}
        )
        late_s, age_s, *flags = np.swapaxes(np.array([sample.link for sample in samples]), 0, 1)
        stale, missed, fault = np.array(flags, int)
        link = {"late_s": late_s, "age_s": age_s, "stale": stale, "missed": missed}
        self._tables.append("rack_link", {"time": stamps} | link | {"fault": np.array(FAULTS, object)[fault]})

    def _steps(self, stamp: str, step: Step, market: dict[str, float], extremes: dict[str, float]) -> None:
        outcome, status = step.outcome, step.status
        columns: dict[str, Any] = {"time": stamp, **market, "baseline_kw": outcome.baseline_kw}
        columns |= {"setpoint_kw": outcome.setpoint_kw, "ac_kw": total(step.account.ac_kw)}
        columns |= {"rounds": len(outcome.residual_kw)}
        feeders = status._asdict() | {
            "kept": np.array([kept.count("k") if kept else "" for kept in status.kept], object)
        }
        feeders |= {name: self._tables.text("steps", feeders[name]) for name in ("envelope_status", "binding_limit")}
        # Of many feeders, a step shows the one nearest to a limit, and one that fell back before any other.
        dropped, excess = [kept.count("x") for kept in status.kept], np.nan_to_num(status.binding_excess, nan=-np.inf)
        worst = np.lexsort([np.array(dropped), excess, status.envelope_status == "fallback"])[-1]
        if status.envelope_status[worst] == "fallback":
            self._summary["last_fallback"] = str(status.binding_limit[worst])
        columns |= {name: column[worst : worst + 1] for name, column in feeders.items()}
        columns |= {"distrusted": status.distrusted.sum(), "phase": PHASES[int(outcome.phase)]}
        columns |= {name: getattr(outcome, name) for name in ("offer_min_kw", "offer_max_kw", "shortfall_kw")}
        self._tables.append("steps", columns | {"shortfall_cause": CAUSES[int(outcome.cause)]} | extremes)

        rounds = np.arange(1, len(outcome.residual_kw) + 1)
        self._tables.append("rounds", {"time": stamp, "round": rounds, "residual_kw": outcome.residual_kw})
        if len(self._sites) > 1:
            self._tables.append("feeders", {"time": stamp} | self._feeder_column() | feeders)
        if any(status.kept) and self._study.results.detail != "totals":
            self._tables.append("scenarios", {"time": stamp} | self._feeder_column() | {"kept": status.kept})

    def _commit(self) -> None:
        """The summary is replaced after the rows are written, so what it counts is whole."""
        self._summary |= {"figures": self._figures.headlines(), "written": self._tables.written}
        self._folder.write_summary(self._summary)

    def finish(self, usage: dict[str, Usage]) -> None:
        with self._busy:
            self._summary["usage"] = {
                name: {field: round(float(value[0]), 4) for field, value in used._asdict().items()}
                for name, used in usage.items()
            }
            self._commit()

    def abandon(self, orphaned_by: str) -> None:
        """Let the step being written finish, and write no other. With the broker gone, close the folder for it."""
        self._busy.acquire(timeout=5)
        if orphaned_by and self._folder.summary()["status"] == "running":
            self._folder.close("failed", orphaned_by)
