"""How often `reconcile` finds a fault, and how often it invents one, in synthetic days of minutes.

The networks are the published ones in DDR_REAL_DATA, and two tanks in series.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import ddrlib as ddr
from tests.benchmarks._timing import show
from tests.workflow import faulty

RECORDS = int(
    os.environ.get("DDR_RECORDS", "100")
)  # healthy ones, and faulty ones, of each network
SEED = int(os.environ.get("DDR_SEED", "0"))
SIGMAS, HOUR = 3.0, 60


def identifiable(file):
    """Return the meters without a twin in the balances, and those whose step could stand out.

    A step could, if a test that knew its hour would expect a likelihood ratio of 60 against no
    fault, and one of 20 against every other meter. Tanks count with their levels known exactly.
    """
    streams = list(file.model.streams)
    F = sparse.csr_array(file.model.matrix).toarray() * [file.sigma[tag] for tag in streams]
    information = SIGMAS**2 * HOUR * F.T @ np.linalg.pinv(F @ F.T) @ F
    own = information.diagonal()
    margins = own - information**2 / own[:, None]
    np.fill_diagonal(margins, np.inf)
    alone = [tag for tag, margin in zip(streams, margins.T, strict=True) if margin.min() > 1e-6]
    strong = (own > 60) & (margins.min(axis=0) > 20)
    return alone, [tag for tag, is_strong in zip(streams, strong, strict=True) if is_strong]


def healthy(plant, rng, correlation):
    file, true = plant(rng, faulty.DAY)
    return len(ddr.reconcile(faulty.readings(file, true, rng, correlation), file).events) > 0


def stepped(plant, rng, correlation, tag):
    """Return what came of a step in this meter."""
    file, true = plant(rng, faulty.DAY)
    raw, first = faulty.readings(file, true, rng, correlation), rng.integers(faulty.DAY - HOUR)
    raw.loc[first : first + HOUR - 1, tag] += rng.choice([-1, 1]) * SIGMAS * file.sigma[tag]
    result = ddr.reconcile(raw, file, drop_suspects=True)
    events = result.events.query("start < @first + @HOUR and end >= @first")
    named = events[events["tag"] == tag]
    covered = ((result.estimate - true).abs() <= 1.96 * result.sd).iloc[first : first + HOUR]
    return {
        "found": len(events) > 0,
        "named": len(named) > 0,
        "on time": len(named) > 0 and abs(named["start"].iloc[0] - first) <= 5,
        "covered": covered.mean().mean(),
        "its own": covered[tag].mean(),
    }


def percents(outcomes):
    return ", ".join(f"{name} {100 * share:.1f} %" for name, share in outcomes.mean().items())


def main():
    folder = Path(os.environ.get("DDR_REAL_DATA", "nowhere")) / "steady-state"
    if not folder.is_dir():
        show("skipped", "DDR_REAL_DATA does not name the published networks")
        return
    paths = sorted(folder.glob("v*.json"))
    plants = {"-".join(path.stem.split("-")[:2]): faulty.published(path) for path in paths}
    for correlation, records in ((0.0, RECORDS), (0.5, RECORDS // 2), (0.9, RECORDS // 2)):
        for group, members in (("published", plants), ("two tanks", {"": faulty.tanks})):
            alarms, rows = [], []
            for number, (name, plant) in enumerate(members.items()):
                rng = np.random.default_rng([SEED, number])
                alone, strong = identifiable(plant(rng)[0])
                streams = plant(rng)[0].model.streams
                alarms += [healthy(plant, rng, correlation) for _ in range(records)]
                for tag in rng.choice(streams, records).tolist():
                    kind = "identifiable" if tag in strong else "weak" if tag in alone else "twins"
                    rows.append(
                        {"network": name, "kind": kind} | stepped(plant, rng, correlation, tag)
                    )
            title, table = f"{group}, correlation {correlation}", pd.DataFrame(rows)
            show(
                f"{title}: healthy",
                f"{100 * np.mean(alarms):.1f} % of {len(alarms)} raise an event",
            )
            for kind, part in table.groupby("kind"):
                show(f"{title}: {len(part)} {kind}", percents(part.iloc[:, 2:]))
            if group == "published" and not correlation:
                for name, part in table.query("kind == 'identifiable'").groupby("network"):
                    show(f"  {name}: {len(part)} identifiable", percents(part.iloc[:, 2:]))
