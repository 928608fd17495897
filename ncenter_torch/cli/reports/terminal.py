"""What a command shows: progress on standard error, tables on standard output."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

_WORST_BLOCKS = 5
_ROWS = {
    "rmse_full_mev": ("Matrix, RMSE_full", "meV"),
    "rmse_full": ("Matrix, RMSE_full", ""),
    "mae_element_uha": ("Element in the AO basis, MAE", "μHa"),
    "mae_element": ("Element in the AO basis, MAE", ""),
    "rmse_eps_mev": ("All levels, RMSE_ε", "meV"),
    "mae_eps_mev": ("All levels, MAE", "meV"),
    "mae_occupied_mev": ("Occupied levels, MAE", "meV"),
    "mae_bands_mev": ("Bands within 5 eV of the Fermi level, MAE", "meV"),
    "mae_zero_mev": ("Zero of energy, which the other errors leave out, MAE", "meV"),
    "rmse_gap_mev": ("HOMO-LUMO gap, RMSE", "meV"),
    "mae_gap_mev": ("HOMO-LUMO gap, MAE", "meV"),
}
_SHARES = {
    "coverage": "Matrices within their error estimate",
    "coverage_levels": "Levels within their error estimate",
    "outside_range": "Outside the training range",
}


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()


def _is_warning(record: logging.LogRecord) -> bool:
    return record.levelno >= logging.WARNING


@contextmanager
def showing_log() -> Iterator[None]:
    """Print what the package logs, for as long as a command runs."""
    logger, handler = logging.getLogger("ncenter_torch"), logging.StreamHandler()
    handler.setFormatter(_Formatter())
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    quiet = logging.getLogger("lightning.pytorch.utilities.rank_zero")  # advertisements, and what is not present
    quiet.addFilter(_is_warning)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            warnings.showwarning = lambda message, *_: logger.warning("%s", message)
            yield
    finally:
        quiet.removeFilter(_is_warning)
        logger.removeHandler(handler)
        logger.setLevel(level)


def show_metrics(metrics: dict[str, Any], title: str) -> None:
    """Print what metrics.json holds as tables."""
    show(Text(f"\n{title}", style="bold"))
    if metrics["test"]:
        show(_summary(metrics["test"]), _worst_blocks(metrics["test"]))
    if "learning_curve" in metrics:
        show(_learning_curve(metrics["learning_curve"]))


def _summary(metrics: dict[str, Any]) -> Table:
    summary = new_table("Error", "Value", "Unit")
    for key, (name, unit) in _ROWS.items():
        if metrics.get(key) is not None:
            summary.add_row(name, _number(metrics[key]), unit)
    if metrics["orbital_similarity"] is not None:
        summary.add_row("Occupied orbitals, similarity", f"{100 * metrics['orbital_similarity']:.4f}", "%")
    for key, name in _SHARES.items():
        if metrics.get(key) is not None:
            summary.add_row(name, f"{100 * metrics[key]:.0f}", "%")
    return summary


def _worst_blocks(metrics: dict[str, Any]) -> Table:
    energies = "block_rmse_mev" in metrics
    blocks = metrics["block_rmse_mev" if energies else "block_rmse"]
    total = sum(rmse**2 for rmse in blocks.values()) or 1.0
    worst = new_table(f"Worst of {len(blocks)} blocks", "RMSE (meV)" if energies else "RMSE", "Share of MSE")
    for label, rmse in list(blocks.items())[:_WORST_BLOCKS]:
        worst.add_row(label, _number(rmse), f"{rmse**2 / total:.0%}")
    return worst


def _learning_curve(curve: list[dict[str, Any]]) -> Table:
    keys = [key for key in _ROWS if key.startswith("rmse") and curve[0].get(key) is not None]
    table = new_table("Trained on", *(f"{_ROWS[key][0]} {_ROWS[key][1]}".replace(", ", "\n") for key in keys))
    for point in curve:
        table.add_row(str(point["n_train"]), *(_number(point[key]) for key in keys))
    return table


def new_table(first: str, *others: str) -> Table:
    table = Table(first, box=box.SIMPLE_HEAD)
    for name in others:
        table.add_column(name, justify="left" if name == "Unit" else "right")
    return table


def _number(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:#.3g}"


def show(*parts: Text | Table) -> None:
    console = Console(markup=False, emoji=False, highlight=False)
    for part in parts:
        console.print(part)
