"""Fits to the observed records: their errors, their sensitivities, and the choice of kernel."""

import jebm
from experiments.report import begin, data_folder, table

ZONAL = "temperature/ZonAnn.Ts+dSST.csv"
HADCRUT = "temperature/HadCRUT.5.1.0.0.analysis.summary_series.global.annual.csv"
FORCING = "forcing/ERF_best_aggregates.csv"


def _row(name: str, fit: jebm.RecordFit) -> list[str]:
    errors = (
        " / ".join(f"{v:.3f}" for v in (e or {}).values()) for e in (fit.rmse, fit.holdout_rmse)
    )
    ranges = (f"{e.value:.2f} [{e.low:.2f}, {e.high:.2f}]" for e in (fit.ecs, fit.tcr))
    return [name if fit.converged else f"{name} (not converged)", *errors, *ranges]


def main() -> None:
    begin()
    folder = data_folder()
    zonal, forcing = folder / ZONAL, folder / FORCING
    looser = {"B": jebm.LogNormal(1.6, 0.3), "forcing.aerosol_asymmetry": jebm.Normal(0.7, 0.5)}
    cases = {
        "Embedded": (None, None, {}),
        "GISTEMP, global": (jebm.read_temperature(zonal, "Glob"), forcing, {}),
        "HadCRUT5": (folder / HADCRUT, forcing, {}),
        "GISTEMP, bands": (zonal, forcing, {}),
        "Bands to 2000": (zonal, forcing, {"until": 2000}),
        "Bands to 2000, no memory": (zonal, forcing, {"until": 2000, "kernel": "none"}),
        "Bands to 2000, other priors": (zonal, forcing, {"until": 2000, "priors": looser}),
    }
    rows = [
        _row(name, jebm.fit_record(t, f, uncertainty="parameters", **options))
        for name, (t, f, options) in cases.items()
    ]
    table(["Record", "RMSE (K)", "Held out (K)", "ECS (K)", "TCR (K)"], rows)


if __name__ == "__main__":
    main()
