"""A run's summary in a few lines."""

from typing import Any


def summary_lines(summary: dict[str, Any]) -> list[str]:
    figures, study = summary["figures"], summary["study"]
    if not summary["steps_done"]:
        return []
    lines = {
        "Tracking": _tracking(figures),
        "Voltage": _voltage(figures, study["feeder"]),
        "Comfort": _comfort(figures),
        "Envelopes": _envelopes(summary),
        "Curtailed": _curtailment(figures),
        "Event": _event(figures) if study["demand_response"]["events"] else "",
        "Field": _field(figures),
        "Rack": _rack(figures),
    }
    return [f"{label:<10} {text}" for label, text in lines.items() if text]


def _tracking(figures: dict[str, Any]) -> str:
    if "tracking_error_kw" not in figures:
        return "no set-point"
    text = f"largest error {figures['tracking_error_kw']:.4f} kW"
    if figures["steps_outside_offer"]:
        causes = [cause for cause in ("comfort", "envelope", "rating") if figures[f"shortfall_{cause}_kwh"]]
        text += f"; steps outside the offer: {figures['steps_outside_offer']}, {figures['shortfall_kwh']:.2f} kWh off"
        text += f" ({', '.join(causes)})"
    return text


def _voltage(figures: dict[str, Any], limits: dict[str, Any]) -> str:
    if "v_min_pu" not in figures:
        return "none measured"
    text = f"{figures['v_min_pu']:.4f} to {figures['v_max_pu']:.4f} pu"
    outside, band = figures["samples_outside_limits"], f"{limits['v_min_pu']:g} to {limits['v_max_pu']:g}"
    if not outside:
        return f"{text}, inside {band}"
    return (
        f"{text}; outside {band} in {outside:,} of {figures['voltage_samples']:,} samples and "
        f"{figures['means_outside_limits']:,} of {figures['voltage_means']:,} 10-minute means"
    )


def _comfort(figures: dict[str, Any]) -> str:
    if "indoor_min_c" not in figures:
        return "no DOE house"
    outside = figures["degree_hours_outside_comfort"]
    held = f"{outside:.3g} degree-hours outside the band" if outside else "inside the band"
    return f"{figures['indoor_min_c']:.2f} to {figures['indoor_max_c']:.2f} C, {held}"


def _envelopes(summary: dict[str, Any]) -> str:
    figures, study, limit = summary["figures"], summary["study"], summary.get("last_fallback")
    replaced = any(name.startswith("dnsp_") for name in study["federation"]["federates"])
    text = "from a replaced DNSP" if replaced else study["envelopes"]["method"]
    text += f"; {figures['certified_steps']} of {summary['steps_done']} steps certified"
    text += f", {figures['fallback_steps']} fell back"
    if limit:
        text += f", the last on {limit}" + " (feeder.ratings=false sets ratings aside)" * limit.startswith("current")
    return text


def _curtailment(figures: dict[str, Any]) -> str:
    share = figures["doe_curtailed_kwh"] / figures["doe_pv_kwh"] if figures["doe_pv_kwh"] else 0
    text = f"{figures['doe_curtailed_kwh']:.2f} kWh of DOE houses' PV ({share:.1%})"
    text += f", {figures['non_doe_curtailed_kwh']:.2f} kWh of others'"
    return text + (f", {figures['inverter_loss_kwh']:.2f} kWh by inverters" if figures["inverter_loss_kwh"] else "")


def _event(figures: dict[str, Any]) -> str:
    return (
        f"{figures['delivered_kwh']:.1f} kWh below a baseline of {figures['baseline_kwh']:.1f} kWh, "
        f"worth ${figures['delivered_value']:.2f}; rebound {figures['rebound_kwh']:.1f} kWh"
    )


def _field(figures: dict[str, Any]) -> str:
    counts = {
        "samples outside a reported range": figures["samples_outside_range"],
        "outside an envelope": figures["samples_outside_envelope"],
        "houses on the default limit at once": figures["houses_on_default"],
        "distrusted at once": figures["distrusted_houses"],
    }
    return "; ".join(f"{what}: {count:,.0f}" for what, count in counts.items()) if any(counts.values()) else ""


def _rack(figures: dict[str, Any]) -> str:
    if "rack_stale_samples" not in figures:
        return ""
    text = f"{figures['rack_stale_samples']} stale samples, {figures['rack_missed_deadlines']} missed deadlines"
    if "rack_difference_v" in figures:
        text = f"largest difference from OpenDSS {figures['rack_difference_v']:.2g} V; {text}"
    return text
