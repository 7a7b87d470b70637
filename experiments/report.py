"""What the experiments share: precision, tables, figures and the providers' data."""

import os
from collections.abc import Sequence
from pathlib import Path

import jax
from matplotlib.figure import Figure

OUTPUT = Path(__file__).parent / "output"


def begin() -> None:
    jax.config.update("jax_enable_x64", True)


def markdown(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    print(markdown(header, rows), end="\n\n", flush=True)


def save_figure(figure: Figure, name: str) -> None:
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / f"{name}.png", dpi=110)
    print(f"Wrote {OUTPUT / name}.png")


def data_folder() -> Path:
    """The folder of providers' files that docs/files.md describes."""
    folder = Path(os.environ.get("JEBM_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        raise SystemExit(
            "This experiment needs the providers' files; name their folder in JEBM_DATA."
        )
    return folder
