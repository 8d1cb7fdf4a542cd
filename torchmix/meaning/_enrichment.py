"""Which gene sets are over-represented in each cluster."""

from __future__ import annotations

import itertools
import textwrap
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from .._core.errors import TorchmixError, listing, number, plural, warn
from .._core.files import PathLike
from ..io._gene_sets import GeneSets, gene_sets_from
from ..results._fit import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEW = 0.25  # of the ids on either side
_SHOWN = 20


@dataclass(frozen=True, repr=False, eq=False)
class Enrichment:
    """The result of `enrichment`.

    Attributes:
        table: A row for each cluster and each set that holds a clustered gene, the most significant
            first. `genes` lists the overlap where it is `significant`.
        matched: How many of the clustered genes are in some set.
        warnings: What was found suspect.
    """

    table: pd.DataFrame
    matched: int
    warnings: list[str]
    _account: str
    _clusters: int

    def plot(self, path: PathLike | None = None) -> Figure:
        """Each cluster's most significant sets, across all the clusters."""
        return import_module("torchmix.report._meaning").plot_enrichment(self, path)

    def __repr__(self) -> str:
        found = self.table[self.table["significant"]]
        columns = ["component", "set", "overlap", "set_size", "fold", "q_value"]
        rows = found[columns][:_SHOWN].to_string(index=False, float_format="{:.3g}".format)
        return textwrap.fill(self._account, 96) + f"\n{rows}" * bool(len(found))


class Matches(NamedTuple):
    """Each pair of a set and a gene in it, once, by rising set."""

    sets: np.ndarray
    genes: np.ndarray
    matched: int
    account: str
    few: bool


def match(ids: pd.Index, sets: GeneSets) -> Matches:
    ids = ids.astype(str)
    listed = np.fromiter(itertools.chain.from_iterable(sets.members), object)
    codes, distinct = pd.factorize(listed)
    positions = ids.get_indexer(pd.Index(distinct, dtype=object))
    genes = positions[codes]
    owners = np.repeat(np.arange(len(sets.names)), [len(own) for own in sets.members])
    pairs = np.sort((owners * len(ids) + genes)[genes >= 0])
    pairs = pairs[np.diff(pairs, prepend=-1) > 0]
    matched = int((positions >= 0).sum())
    account = (
        f"{matched:,} of the {len(ids):,} clustered ids are among the {len(distinct):,} of the "
        "gene sets."
    )
    few = matched < _FEW * min(len(ids), len(distinct))
    if few:
        ours = ids.delete(positions[positions >= 0])
        theirs = pd.Index(distinct[positions < 0], dtype=object)
        by_case = ours.str.upper().isin(theirs.str.upper()).sum() > matched
        account += (
            f" Clustered ids look like {listing(ours, 4)}, and those of the sets like "
            f"{listing(theirs, 4)}. "
            + ("They differ in upper and lower case." if by_case else "Use one kind of id in both.")
        )
    if not matched:
        raise TorchmixError(account)
    return Matches(pairs // len(ids), pairs % len(ids), matched, account, few)


def enrichment(fit: Fit, gene_sets: Any, *, fdr: float = 0.05) -> Enrichment:
    """Test each set in each cluster by the hypergeometric tail, with Benjamini–Hochberg control.

    The background is the genes that were clustered. The control is over all the tests together.

    Args:
        fit: A fit whose ids are those of the sets.
        gene_sets: A GMT file, or a dict from each set's name to its ids.
        fdr: The false discovery rate at which a set is `significant`.

    Example:
        >>> import torchmix as tm
        >>> data = tm.simulate.time_course(300)
        >>> fit = tm.EMTrainer(seed=0).fit(tm.Mixture(tm.Gaussian(6)), data)
        >>> sets = {"first": data.ids[data.units["component"] == 0], "any": data.ids[::7]}
        >>> tm.enrichment(fit, sets).table.query("significant")["set"].tolist()
        ['first']
    """
    if not isinstance(fit, Fit):
        raise TorchmixError("enrichment takes a Fit, such as selection.best or analysis.best.")
    fdr = number("fdr", fdr, 0, 1)
    sets = gene_sets_from(gene_sets)
    repeats = _repeats(fit._ids)
    clustered = (fit._scores.labels >= 0) & ~repeats
    ids = fit._ids[clustered]
    labels = fit._scores.labels[clustered]
    matches = match(ids, sets)
    count = fit.n_components
    pair = matches.sets * count + labels[matches.genes]
    overlaps = np.bincount(pair, minlength=len(sets.names) * count).reshape(-1, count)
    tested = np.flatnonzero(overlaps.any(1))
    table = _tests(overlaps[tested], np.bincount(labels, minlength=count))
    table["significant"] = table["q_value"] <= fdr
    of_row = np.repeat(tested, count)
    table.insert(1, "set", np.array(sets.names, dtype=object)[of_row])
    table.insert(2, "description", np.array(sets.descriptions, dtype=object)[of_row])
    wanted = np.where(table["significant"], of_row * count + table["component"], -1)
    table["genes"] = _listed(ids.astype(str).to_numpy()[matches.genes], pair, wanted)
    table = table.sort_values("p_value", kind="stable", ignore_index=True)
    notes = [matches.account] * matches.few
    if repeats.any():
        notes.append(
            f"A gene counts by its first row, so {plural(int(repeats.sum()), 'repeat')} did not."
        )
    if pd.Index(sets.descriptions).isin(ids.astype(str)).mean() > 0.5:
        notes.append("The sets' descriptions are genes. Add a second column, or those are lost.")
    if fit._density.frozen.weighting is not None:
        notes.append("Enrichment counts each gene once, whatever its weight.")
    for note in notes:
        warn(note)
    account = (
        f"{matches.account} {len(tested):,} of {plural(len(sets.names), 'set')} could be tested. "
        f"Significant at a false discovery rate of {fdr:g}: {table['significant'].sum():,} of "
        f"{plural(len(table), 'test')}."
    )
    return Enrichment(table, matches.matched, notes, account, count)


def _repeats(ids: pd.Index) -> np.ndarray:
    """Flags the further rows of a gene, which duplicates="keep" names like FOS#2."""
    texts = ids.astype(str)
    stems = texts.str.replace(r"#\d+$", "", regex=True)
    return np.asarray((stems != texts) & stems.isin(texts))


def _tests(overlaps: np.ndarray, cluster_sizes: np.ndarray) -> pd.DataFrame:
    """A row for each set and cluster."""
    total = cluster_sizes.sum()
    set_sizes = overlaps.sum(1)
    expected = np.outer(set_sizes, cluster_sizes) / total
    p_values = _upper_tails(overlaps, set_sizes, cluster_sizes).ravel()
    return pd.DataFrame(
        {
            "component": np.tile(np.arange(len(cluster_sizes)), len(overlaps)),
            "overlap": overlaps.ravel(),
            "set_size": set_sizes.repeat(len(cluster_sizes)),
            "cluster_size": np.tile(cluster_sizes, len(overlaps)),
            "expected": expected.ravel(),
            "fold": (overlaps / expected.clip(1e-300)).ravel(),
            "p_value": p_values,
            "q_value": _benjamini_hochberg(p_values),
        }
    )


def _upper_tails(
    overlaps: np.ndarray, set_sizes: np.ndarray, cluster_sizes: np.ndarray
) -> np.ndarray:
    """P(overlap at least as large). Sets of one size share a table, which SciPy would not do."""
    total = cluster_sizes.sum()
    log_factorial = scipy.special.gammaln(np.arange(total + 1) + 1)

    def log_choose(n: np.ndarray, k: np.ndarray) -> np.ndarray:
        possible = (k >= 0) & (k <= n)
        k = k * possible
        return np.where(
            possible, log_factorial[n] - log_factorial[k] - log_factorial[n - k], -np.inf
        )

    tails = np.empty(overlaps.shape)
    clusters = np.arange(len(cluster_sizes))
    for size, rows in pd.Series(set_sizes).groupby(set_sizes).indices.items():
        inside = np.arange(min(size, cluster_sizes.max()) + 1)[:, None]
        logs = log_choose(cluster_sizes, inside) + log_choose(total - cluster_sizes, size - inside)
        sums = np.exp(logs - logs.max(0))[::-1].cumsum(0)[::-1]
        tails[rows] = sums[overlaps[rows], clusters] / sums[0]
    return tails


def _benjamini_hochberg(p_values: np.ndarray) -> np.ndarray:
    order = np.argsort(p_values)
    scaled = p_values[order] * len(order) / np.arange(1, len(order) + 1)
    adjusted = np.empty(len(order))
    adjusted[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return adjusted


def _listed(genes: np.ndarray, keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each of the `wanted` keys, its genes as one text; empty for -1."""
    kept = np.flatnonzero(np.isin(keys, wanted[wanted >= 0]))
    kept = kept[np.argsort(keys[kept], kind="stable")]
    names = genes[kept].tolist()
    texts = np.full(len(wanted), "", dtype=object)
    rows = np.flatnonzero(wanted >= 0)
    first, last = np.searchsorted(keys[kept], [wanted[rows], wanted[rows] + 1])
    texts[rows] = [" ".join(names[a:b]) for a, b in zip(first, last, strict=True)]
    return texts
