"""Fill the urns of a Complete statement: from its shares, or from the counts in the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from netformula.design.stage import Stage, Urns
from netformula.design.statement import Blocking, StageData, differs_within, first_of, row_codes
from netformula.errors import NetformulaError, count, examples

# A count this near a whole number, for its size, is one: shares may be held as float32.
_WHOLE = 2e-7


@dataclass(frozen=True, eq=False)
class Lots:
    """Each unit's `lot`; and by lot, a unit, whether it `entered` by case, and what was seen."""

    lot: np.ndarray
    first: np.ndarray
    entered: np.ndarray
    case: np.ndarray
    arm: np.ndarray
    noun: str


def fill_urns(
    data: StageData,
    earlier: Sequence[Stage],
    lots: Lots,
    blocking: Blocking,
    shares: np.ndarray | None,
    text: str,
) -> tuple[Urns, np.ndarray]:
    """Return the urns, and the chances that they give, as lots by cases by arms."""
    _require_whole_lots(data, lots, blocking)
    block, label = blocking.block[lots.first], blocking.label[lots.first]
    ever, (lot, case) = lots.entered.any(axis=1), np.nonzero(lots.entered)
    # If a block's units share their earlier arms, each case is a lottery of its own.
    whole = not any(
        differs_within(block[ever], earlier[at].lot[lots.first][ever]).any() for at in data.uses
    )
    own = row_codes([block[lot], label[lot, case], case * whole])
    urn, head = np.full(lots.entered.shape, -1), first_of(own)
    urn[lot, case] = own
    now = urn[np.arange(len(urn)), lots.case]
    seen = np.zeros((len(head), len(data.variable.arms)), np.intp)
    np.add.at(seen, (now[now >= 0], lots.arm[now >= 0]), 1)
    sizes = np.bincount(own) if whole else seen.sum(axis=1)

    def name(at: int) -> str:
        return blocking.name(lots.first[lot[head[at]]], case[head[at]])

    if shares is not None and (uneven := differs_within(own, shares[lot, case])).any():
        where = f"the block {name(own[uneven][0])}" if blocking.text else "the one block"
        odd = np.isin(lots.lot, lot[uneven & (own == own[uneven][0])])
        raise NetformulaError(
            f"share={text} must be one number for a block, but in {where} it can differ for "
            f"{data.name_units(odd)}. Name in by= the groups that each have one share."
        )
    if not whole:
        _require_fixed_sizes(data, earlier, lots, urn)
    present = seen.sum(axis=1) > 0
    if shares is None:
        if (~present & (sizes > 0)).any():
            raise NetformulaError(
                f"The data cannot say how many would have got each arm of `{data.treatment}` had "
                f"`{data.before[data.uses[0]].name}` been drawn otherwise. State it with share=."
            )
        wanted = seen.astype(float)
    else:
        wanted = shares[lot[head], case[head]] * sizes[:, None]
        near = np.abs(wanted - np.rint(wanted)) <= _WHOLE * wanted
        wanted = np.where(near, np.rint(wanted), wanted)
        if not data.planned:
            if (off := present[:, None] & (np.abs(seen - wanted) >= 1)).any():
                wrong = np.flatnonzero(off.any(axis=1))
                names = [name(int(at)) for at in wrong] if blocking.text else []
                found = seen[wrong[0]], wanted[wrong[0]], (now == wrong[0])[lots.lot]
                raise _wrong_count(data, lots, text, names, *found)
            wanted = _as_rounded(wanted, seen, present)
    urns = Urns(block, label, urn, *_roundings(wanted))
    return urns, (wanted / np.maximum(sizes, 1)[:, None])[urn]


def _require_whole_lots(data: StageData, lots: Lots, blocking: Blocking) -> None:
    places = np.column_stack([blocking.block, blocking.label])
    if (split := differs_within(lots.lot, places) & lots.entered[lots.lot].any(axis=1)).any():
        raise NetformulaError(
            f"A cluster must lie in one block, but `{blocking.text}` differs from the rest of the "
            f"cluster for {data.name_units(split)}. Correct the data; if clusters are numbered "
            "afresh in each block, name both columns, as in cluster=(district, village)."
        )


def _require_fixed_sizes(
    data: StageData, earlier: Sequence[Stage], lots: Lots, urn: np.ndarray
) -> None:
    """Refuse blocks that earlier draws fill, unless they always come out the same size.

    They do if the lots that can trade tickets in the earlier lottery each bring as many lots to
    each urn here. Sums of random tags compare those numbers for all urns at once.
    """
    source = earlier[data.uses[0]]
    if len(data.uses) == 1 and source.urns and not source.uses and not source.urns.rounded:
        tags = np.random.default_rng(0).integers(2**63, size=urn.max() + 2, dtype=np.uint64)
        tags[-1] = 0
        brought = np.zeros((len(source.first), urn.shape[1]), np.uint64)
        np.add.at(brought, source.lot[lots.first], tags[urn])
        trading = source.urns.urn[:, 0]
        if not (differs_within(trading, brought) & (trading >= 0)).any():
            return
    used = " and ".join(f"`{data.before[at].name}`" for at in data.uses)
    raise NetformulaError(
        f"Complete needs blocks of a known size, and those of `{data.treatment}` can change size "
        f"with the draw of {used}. They may follow one earlier Complete statement that has whole "
        "counts and lies within the same blocks. If a fixed number got each combination, make the "
        "combinations the arms of one Complete statement; if each unit had its own chance, use "
        "Bernoulli or Categorical."
    )


def _wrong_count(
    data: StageData,
    lots: Lots,
    text: str,
    names: list[str],
    seen: np.ndarray,
    wanted: np.ndarray,
    inside: np.ndarray,
) -> NetformulaError:
    arm = int((seen - wanted).argmax())
    allowed = " or ".join(
        f"{n:,.0f}" for n in np.unique([np.floor(wanted[arm]), np.ceil(wanted[arm])])
    )
    if seen[arm] - wanted[arm] < 1:  # no arm has too many, so one has too few
        arm = int((seen - wanted).argmin())
        allowed = f"at least {np.floor(wanted[arm]):,.0f}"
    where = (
        f" in {count(len(names), 'block')} ({examples(names)}). In {names[0]}," if names else ":"
    )
    units = inside & (lots.arm[lots.lot] == arm) if seen[arm] > wanted[arm] else inside
    return NetformulaError(
        f"The data contradicts share={text}{where} `{data.treatment}` is "
        f"{data.variable.arms[arm]!r} for {seen[arm]:,} of {count(int(seen.sum()), lots.noun)}, "
        f"where the design allows {allowed}. Look at {data.name_units(units)}, and check that the "
        "data holds every randomised unit, including those with no outcome."
    )


def _as_rounded(wanted: np.ndarray, seen: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Round as the experiment did.

    An urn that was drawn from keeps its counts. One that another draw would have used takes those
    of the urns like it, if they all agree; failing that it is left to be rounded at random.
    """
    kind = row_codes(wanted.T)
    agreed = np.full((kind.max() + 1, wanted.shape[1]), np.nan)
    agreed[kind[present]] = seen[present]
    agreed[kind[present][differs_within(kind[present], seen[present])]] = np.nan
    others = np.where(np.isnan(agreed[kind]), wanted, agreed[kind])
    return np.where(present[:, None], seen, others)


def _roundings(wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Round by systematic sampling, so that each arm's expected count is the one wanted."""
    least = np.floor(wanted)
    if (least == wanted).all():
        return least.astype(np.intp), np.zeros_like(least, bool)[:, None], np.ones((len(least), 1))
    ends = (wanted - least).cumsum(axis=1)
    total = np.rint(ends[:, -1:])
    ends = np.where(ends == ends[:, -1:], total, np.minimum(ends, total)).round(12)
    cuts = np.sort((ends % 1).round(12), axis=1)
    weight = np.diff(cuts, axis=1, append=1)
    passed = np.ceil(ends[:, None] - (cuts + weight / 2)[..., None])
    return least.astype(np.intp), np.diff(passed, axis=2, prepend=0) > 0, weight


def note_unstated_share(data: StageData, earlier: Sequence[Stage], lots: Lots, urns: Urns) -> None:
    """Warn of counts that are held fixed although an earlier draw seems to have set them."""
    urn = urns.urn[np.arange(len(lots.first)), lots.case]
    inside = urn >= 0
    for at, (stage, variable) in enumerate(zip(earlier, data.before, strict=True)):
        lot, arm = stage.lot[lots.first][inside], variable.arm(data.earlier)[lots.first][inside]
        if at in data.uses or differs_within(urn[inside], lot).any():
            continue
        blocks = pd.DataFrame({"arm": arm, "share": lots.arm[inside] > 0})
        shares = blocks.groupby(urn[inside]).mean().groupby("arm")["share"]
        if shares.min().max() > shares.max().min():
            data.note(
                f"The share treated with `{data.treatment}` follows `{variable.name}` from block "
                "to block, but the design holds each block's number fixed whatever "
                f"`{variable.name}` is, which would bias the estimate. If `{variable.name}` set "
                f"the share, say so with share=, as in share={variable.name}."
            )
