"""Labels that change from row to row of one meter, such as In and Out, or OK and Missing."""

from collections.abc import Iterator, Sequence

import numpy as np

from dadp.invoices.channels import Channel, RowLabels
from dadp.invoices.findings import COMMENT, Findings
from dadp.invoices.flows import Fitter, Flow
from dadp.invoices.guesses import direction_entries
from dadp.invoices.headings import meaning
from dadp.invoices.meter_keys import Entry
from dadp_io.notes import listing
from dadp_io.time.formats import DAY


def warn_of_labels(flows: Sequence[Flow], fitter: Fitter, findings: Findings) -> None:
    """Warn of the labels beside a meter's billed flows that may change what its readings mean."""
    one_way = len({flow.direction for flow in flows}) == 1
    channels = [channel for flow in flows for channel in flow.channels]
    for flow in flows:
        for channel in flow.channels:
            for labels in channel.row_labels:
                together = [each for each in channels if each.placed is channel.placed]
                if entries := list(_without_readings(channel, together, labels)):
                    text = f"are all 0 under a label of {labels.heading!r}, and may be missing"
                elif one_way and _may_be_ways(channel, labels):
                    entries = list(_ways(channel, labels, fitter))
                    text = (
                        f"all count the same way, though {labels.heading!r} labels them "
                        f"{listing([repr(text) for text in labels.rows])}"
                    )
                else:
                    continue
                findings.warn("unused-labels", flow.title, text, *entries)


def _without_readings(
    channel: Channel, together: list[Channel], labels: RowLabels
) -> Iterator[Entry]:
    counts = np.any([np.nan_to_num(each.values) != 0 for each in together], axis=0)
    for text, rows in labels.rows.items():
        zeros = int((channel.values[rows] == 0).sum())
        if text and zeros and counts.any() and not (counts[rows].any() or meaning(text).band):
            comment = f'a guess: it makes gaps of {zeros} rows, and "net" keeps them as they are'
            yield {**channel.selector, "label": text, "direction": "ignore", COMMENT: comment}


def _may_be_ways(channel: Channel, labels: RowLabels) -> bool:
    """Return whether labels may tell import from export.

    Remarks, states, times of use and days do not, and signed readings need none.
    """
    if channel.said.register or (channel.values < 0).any() or meaning(labels.heading).foreign:
        return False
    if all(meaning(text).band for text in labels.rows):
        return False
    if "" in labels.rows and not any(meaning(text).direction for text in labels.rows):
        return False
    clock = channel.placed.clock
    if not clock:
        return True
    changes = np.any([rows[1:] != rows[:-1] for rows in labels.rows.values()], axis=0)
    return any(clock.wall(time) % DAY for time in channel.placed.read_at[1:][changes].tolist())


def _ways(channel: Channel, labels: RowLabels, fitter: Fitter) -> Iterator[Entry]:
    parts = {}
    for text, rows in labels.rows.items():
        said = channel.said._replace(direction=meaning(text).direction)
        own = channel._replace(said=said, values=np.where(rows, channel.values, 0.0), told={})
        parts[next(fitter.flows([own]))] = text
    for part, keys in direction_entries(list(parts), fitter, by_label=True):
        if parts[part]:
            yield {**channel.selector, "label": parts[part], **keys}
