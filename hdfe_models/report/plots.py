"""Figures. Each takes labelled numbers and returns the matplotlib Axes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.errors import MissingDependencyError, OptionError
from hdfe_models.report.event_study import event_path, periods_of
from hdfe_models.report.regression_table import Pattern, check_alpha, labeller, named_records, select

# Okabe and Ito's colours, with markers that still differ in black and white.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "osD^vPX"


def _axes(ax: Any, height: float = 3.8, width: float = 6.0) -> Any:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise MissingDependencyError("Plots need matplotlib: pip install matplotlib.") from error
        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _text(label: object) -> str:
    """Dollar signs would start mathematics, and a legend hides labels that start with an underscore."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def _style(position: int) -> dict[str, str]:
    return {"color": _COLOURS[position % len(_COLOURS)], "marker": _MARKERS[position % len(_MARKERS)]}


def _rows_axis(ax: Any, labels: Sequence[object]) -> None:
    ax.set_yticks(range(len(labels)), [_text(label) for label in labels])
    ax.set_ylim(len(labels) - 0.5, -0.5)
    low, high = ax.get_xlim()
    if 2 * low - high < 0 < 2 * high - low:  # a distant zero would squeeze the estimates together
        ax.axvline(0, color="0.3", linewidth=0.8, zorder=0)
    ax.locator_params(axis="x", nbins=6)


def plot_coefficients(
    results: Any,
    *,
    names: Sequence[str] | None = None,
    keep: Pattern | Sequence[Pattern] | None = None,
    drop: Pattern | Sequence[Pattern] | None = None,
    labels: Mapping[str, str] | None = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Plot coefficients and their intervals across models. The arguments are as in `table`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import hdfe_models as hm
    >>> res = hm.model("lnw ~ tenure + x | worker + firm", hm.simulate()).fit()
    >>> ax = hm.plot_coefficients({"Two-way": res})
    """
    check_alpha(alpha)
    records, names = named_records(results, names)
    spellings = select(records, keep, drop)
    shown = [name for name in spellings if keep is not None or name not in ("Intercept", "const")]
    if not shown:
        raise OptionError("There are no coefficients to plot. Check keep and drop.")
    ax = _axes(ax, min(1.2 + len(shown) * (0.3 + 0.12 * len(records)), 12))
    for position, record in enumerate(records):
        spelt = [next((name for name in spellings[row] if name in record.names), row) for row in shown]
        table = record.coefficients(alpha).reindex(spelt)
        heights = np.arange(len(shown)) + 0.6 * ((position + 0.5) / len(records) - 0.5)
        label = _text(names[position] if names else f"({position + 1})")
        margin = table["high"] - table["estimate"]
        ax.errorbar(
            table["estimate"], heights, xerr=margin, linestyle="none", markersize=4, label=label, **_style(position)
        )
    _rows_axis(ax, list(map(labeller(labels or {}), shown)))
    ax.set_xlabel(f"Estimate and {100 * (1 - alpha):g}% interval")
    if names or len(records) > 1:
        ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def plot_event_study(
    results: Any,
    term: str | None = None,
    *,
    names: Sequence[str] | None = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Plot a term's coefficients and pointwise intervals by period. Reference periods are hollow, on a dashed line.

    Parameters
    ----------
    results : results, or a sequence or mapping of them
    term : str, optional
        Such as "year" or "year:treat". It is needed only if several terms have periods.
    names : sequence of str, optional
        The models' names in the legend.
    alpha : float
        One minus the intervals' coverage.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import hdfe_models as hm
    >>> res = hm.model("lnw ~ i(year, x, ref=2003) | worker + year", hm.simulate()).fit()
    >>> ax = hm.plot_event_study(res)
    """
    check_alpha(alpha)
    records, names = named_records(results, names)
    paths = [event_path(record, term, alpha) for record in records]
    order, ax = periods_of(paths), _axes(ax)
    places = [np.array([order.index(str(at)) for at in path.index] if order else path.index, float) for path in paths]
    steps = np.diff(np.unique(np.concatenate(places)))
    for position, (path, place) in enumerate(zip(paths, places, strict=True)):
        is_reference, style = path["reference"].to_numpy(), _style(position)
        shifted = place + 0.5 * steps.min(initial=np.ptp(place) or 1) * ((position + 0.5) / len(paths) - 0.5)
        known, label = path[~is_reference], _text(names[position] if names else f"({position + 1})")
        margin = known["high"] - known["estimate"]
        ax.errorbar(
            shifted[~is_reference], known["estimate"], margin, linestyle="none", markersize=4, label=label, **style
        )
        zeros = path["estimate"][is_reference]
        ax.plot(shifted[is_reference], zeros, linestyle="none", markersize=5, markerfacecolor="white", **style)
        for at in place[is_reference]:
            ax.axvline(at, color="0.6", linestyle="--", linewidth=0.8, zorder=0)
    ax.axhline(0, color="0.3", linewidth=0.8, zorder=0)
    if order:
        ax.set_xticks(range(len(order)), map(_text, order), rotation=45 * (len("".join(order)) > 50))
    else:
        ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=_text(paths[0].index.name), ylabel=f"Estimate and {100 * (1 - alpha):g}% interval")
    if names or len(records) > 1:
        ax.legend(frameon=False)
    return ax


def bars(values: pd.DataFrame, label: str, digits: int, ax: Any, margins: pd.Series | None = None) -> Any:
    """One group of horizontal bars per row, and one bar per column. The margins are the last column's."""
    count = values.shape[1]
    ax = _axes(ax, 1.0 + len(values) * (0.25 + 0.15 * count))
    for position, name in enumerate(values):
        heights = np.arange(len(values)) + 0.7 * ((position + 0.5) / count - 0.5)
        colour, errors = (_COLOURS[0], margins) if position == count - 1 else ("0.7", None)
        drawn = ax.barh(heights, values[name], 0.66 / count, xerr=errors, color=colour, label=_text(name))
        ax.bar_label(drawn, fmt=lambda value: f"{value:z.{digits}f}".replace("-", "−"), padding=3, fontsize="small")
    _rows_axis(ax, list(values.index))
    ax.use_sticky_edges = False
    ax.margins(x=0.15)
    if values.min(axis=None) >= 0 and (margins is None or (values.iloc[:, -1] >= margins).all()):
        ax.set_xlim(left=0)
    ax.set_xlabel(_text(label))
    if count > 1:
        ax.legend(frameon=False)
    return ax


def sorting(shares: pd.DataFrame, ax: Any) -> Any:
    ax = _axes(ax, 4.2, 5.2)
    edges = np.arange(len(shares) + 1) + 0.5
    mesh = ax.pcolormesh(edges, edges, 100 * shares.to_numpy(), cmap="Blues", vmin=0)
    ax.figure.colorbar(mesh, ax=ax, label="Share of observations (%)")
    part = {4: "Quartile", 5: "Quintile", 10: "Decile"}.get(len(shares), "Bin")
    ax.set(xticks=shares.columns, yticks=shares.index, aspect="equal")
    ax.set(
        xlabel=_text(f"{part} of {shares.columns.name} effect"), ylabel=_text(f"{part} of {shares.index.name} effect")
    )
    return ax


def mover_paths(paths: pd.DataFrame, outcome: str, ax: Any) -> Any:
    ax = _axes(ax, 4.2, 6.4)
    for (origin, destination), path in paths.iloc[::-1].iterrows():
        dashes = "-" if origin > 2 else "--"
        ax.plot(path, linestyle=dashes, markersize=4, label=f"{origin} to {destination}", **_style(destination - 1))
    ax.axvline(-0.5, color="0.6", linewidth=0.8, zorder=0)
    ax.set(xticks=paths.columns, xlabel="Periods since the move", ylabel=_text(f"Mean {outcome}, adjusted"))
    ax.legend(title="Firm-effect quartile", frameon=False, loc="center left", bbox_to_anchor=(1, 0.5), handlelength=3)
    return ax


def movers_per_firm(movers: pd.Series, ax: Any) -> Any:
    ax = _axes(ax)
    shares = 100 * movers.value_counts(normalize=True).sort_index().cumsum()
    ax.step(shares.index, shares, where="post", color=_COLOURS[0])
    ax.set_xscale("symlog", linthresh=1, linscale=0.4)
    ticks = [0, *(step * 10**power for power in range(8) for step in (1, 3) if step * 10**power <= movers.max())]
    ax.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
    ax.set(xlim=(0, None), ylim=(0, 102), xlabel="Movers per firm", ylabel="Firms with at most this many (%)")
    return ax


def trace(values: pd.Series, burn_in: int, ax: Any) -> Any:
    ax = _axes(ax, 3.2)
    ax.plot(values, color=_COLOURS[0], linewidth=1, label="Iterate")
    ax.axvspan(0, burn_in + 0.5, color="0.92", zorder=0, label="Burn-in")
    ax.hlines(
        values.iloc[burn_in:].mean(), burn_in + 0.5, len(values), color=_COLOURS[1], linestyle="--", label="Estimate"
    )
    ax.set(xlim=(0, len(values)), xlabel="Iteration", ylabel=_text(f"Estimate for {values.name}"))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def profiles(curves: Sequence[tuple[str, pd.DataFrame]], outcome: str, alpha: float, ax: Any) -> Any:
    ax = _axes(ax)
    for position, (name, curve) in enumerate(curves):
        colour, dashes = _style(position)["color"], ("-", "--", "-.", ":")[position % 4]
        ax.plot(curve["estimate"], color=colour, linestyle=dashes, label=_text(name))
        ax.fill_between(curve.index, curve["low"], curve["high"], color=colour, alpha=0.15, linewidth=0)
    values = curves[0][1].index
    ax.locator_params(axis="x", integer=bool((values % 1 == 0).all()))
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_xlabel(_text(values.name))
    ax.set_ylabel(_text(f"Change in {outcome} from {values.name} = {values[0]:.4g}"))
    ax.legend(frameon=False, title=f"With {100 * (1 - alpha):g}% intervals", alignment="left")
    return ax
