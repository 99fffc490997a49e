"""The one result type, in the model's own units."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from hydro_opt.analysis.outcome import Explanation, Outcome, Safety, Saving, Status
from hydro_opt.api.arguments import check_path
from hydro_opt.api.output_folder import save
from hydro_opt.api.record import (
    bill_in_model_units,
    final_levels,
    final_state,
    horizon_of,
    in_model_units,
    record,
    robustness_in_model_units,
    safety_in_model_units,
    saving_in_model_units,
)
from hydro_opt.epanet.full_recording import FullRecording, record_fully
from hydro_opt.evaluation.stress import Robustness
from hydro_opt.files.inp.wntr_model import to_wntr
from hydro_opt.files.schedule_file import schedule_table
from hydro_opt.files.set_points_file import headings, set_point_rows
from hydro_opt.network.graph import Reader
from hydro_opt.problem.objective.bill import Bill
from hydro_opt.problem.violations import Violation
from hydro_opt.report import wording
from hydro_opt.workers.worker import Worker

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# The seconds after which a replay is taken to hang.
_PATIENCE, _PATIENCE_PER_LINK_AND_SOLVE = 60.0, 5e-5


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """What scheduling, validating and the design functions return, however they end.

    Numbers are in the model's own units, and come from the replay. Each table is a fresh copy, time
    by element. `outcome` holds the same facts in SI. `inputs` and `schedule_file` are the files
    that were read, which `save` never overwrites. Each `plot_` method returns a new matplotlib
    figure of a plot in the report, or raises `InputError` if there is nothing to draw.

    For set-points, each cost, energy and volume is per day, and tables over time cover 14 days.
    """

    outcome: Outcome
    inputs: tuple[Path, ...] = ()
    schedule_file: Path | None = None

    @property
    def accepted(self) -> bool:
        """Whether EPANET's replay keeps every limit."""
        return self.outcome.accepted

    @property
    def status(self) -> Status:
        """One of "accepted", "rejected", "impossible" and "none found in time"."""
        return self.outcome.status

    @property
    def headline(self) -> str:
        """The verdict in words, with what qualifies it."""
        return wording.headline(self.outcome)

    @property
    def reader(self) -> Reader:
        """Whether "wntr" built the graph, or the "epanet" toolkit alone."""
        return self.outcome.reader

    @property
    def method(self) -> str:
        """What made the schedule or the design."""
        return self.outcome.method

    @property
    def cost(self) -> float:
        """Energy, demand charges, starts and water over the horizon; or the sized pipes' price."""
        return self.outcome.cost

    @property
    def energy_cost(self) -> float:
        """The part of the cost that is paid for energy."""
        return self.outcome.verdict.bill.energy_cost

    @property
    def production_cost(self) -> float:
        """The part of the cost that is paid for the water of the sources."""
        return self.outcome.verdict.bill.production_cost

    @property
    def delivery_cost(self) -> float:
        """The part of the cost that is paid for water bought, less what sales earn."""
        return self.outcome.verdict.bill.delivery_cost

    @property
    def source_volumes(self) -> dict[str, float]:
        """The volume drawn from each source."""
        return dict(self._bill.source_volumes)

    @property
    def delivery_volumes(self) -> dict[str, float]:
        """The volume sold at each delivery, less what is bought there."""
        return dict(self._bill.delivery_volumes)

    @property
    def energy_kwh(self) -> float:
        """The energy that all pumps use over the horizon."""
        return self.outcome.verdict.bill.energy_kwh

    @property
    def carbon_kg(self) -> float | None:
        """The carbon that is emitted for the energy, or None if the study gives no intensity."""
        return self.outcome.verdict.bill.carbon_kg

    @property
    def model_objective(self) -> float | None:
        """The optimum of the method's own model, before any limit was tightened for EPANET."""
        return self.outcome.statement.objective

    @property
    def lower_bound(self) -> float | None:
        """A cost that no schedule can beat in the method's own model, if it proved one."""
        return self.outcome.statement.lower_bound

    @property
    def gap(self) -> float | None:
        """How far the cost stands above `lower_bound`, as a share of the cost."""
        return self.outcome.gap

    @property
    def baseline(self) -> Bill | None:
        """The bill of the model as it stands, unless that run describes no real network."""
        today = self.outcome.baseline
        return bill_in_model_units(today.bill, self.outcome.problem.network) if today else None

    @property
    def saving(self) -> Saving | None:
        """The saving on the baseline, before and after counting stored water."""
        saving = self.outcome.saving
        return saving and saving_in_model_units(saving, self.outcome.problem.network)

    @property
    def safety(self) -> Safety | None:
        """What it costs to hold under the demand band, if a schedule was sought under one."""
        safety = self.outcome.safety
        return safety and safety_in_model_units(safety, self.outcome.problem.network)

    @property
    def robustness(self) -> Robustness | None:
        """How often and where the schedule fails in the stress tests, if any were asked for."""
        robustness = self.outcome.robustness
        return robustness and robustness_in_model_units(robustness, self.outcome.problem)

    @property
    def violations(self) -> tuple[Violation, ...]:
        """The limits that are not kept, each at its worst."""
        problem = self.outcome.problem
        return tuple(in_model_units(found, problem) for found in self.outcome.verdict.violations)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the user should know, whatever the verdict."""
        return tuple(map(str, self.outcome.warnings))

    @property
    def notes(self) -> tuple[str, ...]:
        """Those of the warnings that only say how files were read and written."""
        return tuple(map(str, wording.notes(self.outcome)))

    @property
    def eased(self) -> tuple[str, ...]:
        """Each default limit that was eased, and why."""
        return tuple(easing.message for easing in self.outcome.eased)

    @property
    def explanation(self) -> Explanation | None:
        """Why the result is not accepted, and what would change that."""
        return self.outcome.explanation

    @property
    def history(self) -> tuple[tuple[float, float], ...]:
        """The seconds and cost of each accepted improvement."""
        return self.outcome.history

    @property
    def seconds(self) -> float:
        """How long it took."""
        return self.outcome.seconds

    @property
    def schedule(self) -> "pd.DataFrame":
        """Each scheduled link's setting from each switching time on. `validate` takes it back."""
        problem = self.outcome.problem
        table = schedule_table(self.outcome.schedule, problem.network, problem.duration)
        table.attrs.update(horizon_of(self.outcome))
        return table

    @property
    def set_points(self) -> "pd.DataFrame":
        """The rows of set-points.csv, or none without set-points. `validate` takes it back."""
        import pandas as pd

        table, network = self.outcome.set_points, self.outcome.problem.network
        rows = set_point_rows(table, network) if table else []
        return pd.DataFrame(rows, columns=list(headings(network)))

    @property
    def tank_levels(self) -> "pd.DataFrame":
        """Each tank's level at every hydraulic solve."""
        network = self.outcome.problem.network
        levels = self.outcome.verdict.trace.tank_levels / network.units.length.size
        return self._table(levels, [tank.id for tank in network.tanks])

    @property
    def final_levels(self) -> dict[str, float]:
        """Each tank's last level."""
        return final_levels(self.outcome.verdict, self.outcome.problem.network)

    @property
    def final_state(self) -> dict[str, Any]:
        """The last levels and link states, as plain data that the next day takes as its `state`."""
        return final_state(self.outcome)

    @property
    def pump_power(self) -> "pd.DataFrame":
        """Each pump's kW from every hydraulic solve to the next."""
        pumps = self.outcome.problem.network.pumps
        return self._table(self.outcome.verdict.trace.pump_power, [pump.id for pump in pumps])

    @property
    def pump_flows(self) -> "pd.DataFrame":
        """Each pump's flow from every hydraulic solve to the next."""
        network = self.outcome.problem.network
        flows = self.outcome.verdict.trace.pump_flows / network.units.flow.size
        return self._table(flows, [pump.id for pump in network.pumps])

    @property
    def pressures(self) -> "pd.DataFrame":
        """Each junction's pressure at every hydraulic solve. The first use replays the file."""
        ids = [junction.id for junction in self.outcome.problem.network.junctions]
        return self._table(self._everywhere.pressures[:, : len(ids)], ids)

    @property
    def flows(self) -> "pd.DataFrame":
        """Each link's flow from every hydraulic solve to the next. The first use replays too."""
        return self._table(self._everywhere.flows, list(self.outcome.problem.network.link_index))

    @property
    def pipes(self) -> "pd.DataFrame":
        """Each sized pipe's length, diameter and cost, by its id. Empty unless pipes were sized."""
        return self._listing("pipes")

    @property
    def valves(self) -> "pd.DataFrame":
        """Each placed valve's id, direction and range of settings, by its link. Else empty."""
        return self._listing("valves")

    @property
    def valve_settings(self) -> "pd.DataFrame":
        """The placed valves' settings, by the elapsed h:mm from which they hold. Else empty."""
        return self._listing("valve_settings")

    @property
    def average_zone_pressure(self) -> float | None:
        """The mean pressure, weighted by pipe length, with the placed valves. Else None."""
        design = self.outcome.design
        pressure = design and design.data.get("average_zone_pressure")
        return pressure if isinstance(pressure, float) else None

    def to_dict(self) -> dict[str, Any]:
        """Return what `result.json` holds."""
        return record(self.outcome)

    def to_wntr(self) -> Any:  # noqa: ANN401
        """Return the replayed file as a new `wntr.network.WaterNetworkModel`.

        That is `optimized.inp`, or else the model with the closest or the given schedule. Raise
        `InputError` if it has something that WNTR cannot hold.
        """
        return to_wntr(self.outcome.inp, Path(self.outcome.model_name).name)

    def save(self, folder: str | os.PathLike[str]) -> tuple[Path, ...]:
        """Write the result's files into a folder, and return their paths."""
        check_path("folder", folder)
        return save(self.outcome, Path(folder), self.inputs, self.schedule_file)

    def plot_schedule(self) -> "Figure":
        """Draw when each pump and scheduled link runs, over the tariff and beside today."""
        return self._plot("schedule")

    def plot_set_points(self) -> "Figure":
        """Draw each link's on and off levels over the day, with its tank's range and the tariff."""
        from hydro_opt.report.plots.bands import band_plot

        return band_plot(self.outcome).figure()

    def plot_tank_levels(self) -> "Figure":
        """Draw each tank's level against its limits, today's, and the ends of a demand band."""
        return self._plot("tank_levels")

    def plot_power(self) -> "Figure":
        """Draw the pumps' power against today's, with its peaks and caps."""
        return self._plot("power")

    def plot_pressure(self) -> "Figure":
        """Draw the lowest pressure at any junction with demand, over time."""
        return self._plot("pressure")

    def plot_map(self) -> "Figure":
        """Draw the network, coloured by each junction's lowest pressure."""
        return self._plot("map")

    def plot_pump_curves(self) -> "Figure":
        """Draw where the pumps work on their curves of head and efficiency."""
        return self._plot("pump_curves")

    def plot_flows(self) -> "Figure":
        """Draw the flow into the network at each source and delivery."""
        return self._plot("flows")

    def plot_model(self) -> "Figure":
        """Draw the tank levels that the method's own model expected against EPANET's."""
        return self._plot("model")

    @property
    def _bill(self) -> Bill:
        return bill_in_model_units(self.outcome.verdict.bill, self.outcome.problem.network)

    @cached_property
    def _everywhere(self) -> FullRecording:
        """Replay the file once more. A result keeps only extremes, so that it stays small."""
        solves, links = len(self.outcome.verdict.trace.times), self.outcome.problem.network.links
        timeout = _PATIENCE + _PATIENCE_PER_LINK_AND_SOLVE * len(links) * solves
        with Worker() as worker:
            return worker.call(record_fully, self.outcome.inp, solves, timeout=timeout)

    def _plot(self, name: str) -> "Figure":
        from hydro_opt.report.plots import PLOTS

        return PLOTS[name](self.outcome).figure()

    def _table(self, values: ArrayLike, columns: list[str]) -> "pd.DataFrame":
        import pandas as pd

        index = pd.Index(self.outcome.verdict.trace.times, name="time", copy=True)
        return pd.DataFrame(values, index=index, columns=columns, copy=True)

    def _listing(self, key: str) -> "pd.DataFrame":
        """Return one of the design's tables, indexed by its first column."""
        import pandas as pd

        design = self.outcome.design
        if design is None or key not in design.listings:
            return pd.DataFrame()
        keys = [column.key for column in design.listings[key].columns]
        return pd.DataFrame(list(design.listings[key].rows), columns=keys).set_index(keys[0])

    def _repr_html_(self) -> str:
        from hydro_opt.report.page import card

        return card(self.outcome)

    def __repr__(self) -> str:
        cost = f"{self.cost:.2f}{wording.per_day(self.outcome)}"
        return f"<Result for {self.outcome.model_name}: {self.status}, cost {cost}>"
