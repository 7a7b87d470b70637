"""Stochastic emulators of 66 runs, beside the fits of FaIR's calibration by Cummins's method."""

from pathlib import Path

import numpy as np
import pandas as pd
from fair.energy_balance_model import EnergyBalanceModel
from scipy.linalg import solve_continuous_lyapunov

import jebm
from experiments.report import begin, data_folder
from jebm.studies.response import covariances


def numbers(parameters: dict) -> dict[str, float]:
    """What FaIR makes of some parameters. Its doubling is half of the quadrupling."""
    layers = EnergyBalanceModel(**parameters)
    layers.emergent_parameters()
    shocks = np.zeros(4)
    shocks[:2] = parameters["sigma_eta"], parameters["sigma_xi"] / layers.ocean_heat_capacity[0]
    covariance = solve_continuous_lyapunov(layers._eb_matrix(), -np.diag(shocks**2))
    # FaIR gives the instants at which years end, and a year's value is the mean of two of those.
    variance = (covariance + layers.eb_matrix_d @ covariance)[1, 1] / 2
    noise = {key: parameters[key] for key in ("sigma_eta", "sigma_xi", "gamma_autocorrelation")}
    return {
        "ecs": layers.ecs,
        "tcr": layers.tcr,
        **noise,
        "scatter": variance**0.5,
        "instants": covariance[1, 1] ** 0.5,
    }


def published(row: pd.Series) -> dict:
    return {
        "ocean_heat_capacity": row[["C1", "C2", "C3"]].to_numpy(float),
        "ocean_heat_transfer": row[["kappa1", "kappa2", "kappa3"]].to_numpy(float),
        "deep_ocean_efficacy": row.epsilon,
        "forcing_4co2": row.F_4xCO2,
        "sigma_eta": row.sigma_eta,
        "sigma_xi": row.sigma_xi,
        "gamma_autocorrelation": row.gamma,
    }


def compared(folder: Path, count: int | None = None) -> pd.DataFrame:
    runs = pd.read_csv(
        folder / "cmip6/4xCO2.csv", index_col=["climate_model", "member_id", "variable"]
    )
    runs, rows = runs.filter(regex=r"^X\d").sort_index(), {}
    for _, row in pd.read_csv(folder / "cmip6/4xCO2_cummins_ebm3.csv")[:count].iterrows():
        data = (runs.loc[row.model, row.run, name].to_numpy() for name in ("tas", "rndt"))
        fit = jebm.emulate(*data, errors="model", progress=False)
        found = {("own", "converged"): fit.converged, ("own", "steps"): fit.result.steps}
        if fit.converged:
            yearly = float(covariances(jebm.linear_response(fit.model), 1.0, 1).item()) ** 0.5
            found |= {
                ("own", "ecs"): fit.ecs.value,
                ("own", "tcr"): fit.tcr.value,
                ("own", "scatter"): yearly,
            }
        for side, source in (
            ("published", lambda row=row: published(row)),
            ("exported", lambda fit=fit: jebm.to_fair(fit)),
        ):
            try:
                found |= {(side, key): value for key, value in numbers(source()).items()}
            except ValueError as error:
                print(row.model, row.run, error)
        rows[row.model, row.run] = found
    return pd.DataFrame.from_dict(rows, orient="index").astype(float)


def main() -> None:
    begin()
    table = compared(data_folder())
    print(table.quantile([0, 0.5, 1]).T.round(2))
    print(
        "Exported over published",
        (table.exported / table.published).quantile([0.05, 0.25, 0.5, 0.75, 0.95]).round(2),
        sep="\n",
    )
    print(
        "FaIR's variance over that of yearly means",
        ((table.exported.scatter / table.own.scatter) ** 2).describe(),
        sep="\n",
    )


if __name__ == "__main__":
    main()
