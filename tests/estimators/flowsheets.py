"""Synthetic flowsheets with assays, of any size."""

import numpy as np
import pandas as pd

import ddrlib as ddr

COMPONENTS = ["Cu", "Zn", "Pb"]


def plant(streams, seed, unmeasured=0.3, unassayed=0.1):
    """Return a model with about this many streams, its true values, and its meters' sigmas.

    Each node splits its inflow in two, with other shares for each component. Most outlets go on to
    one of the next few nodes, some return to an earlier one, and some leave the plant.
    """
    rng, count = np.random.default_rng(seed), max(round(streams / 2.25), 2)
    nodes = {f"n{i}": {"in": [], "out": []} for i in range(count)}
    feeds, links = [], []
    for i in range(count):
        if i % 4 == 0:
            feeds.append((f"F{len(feeds) + len(links)}", i))
        other = i + rng.choice([-3, -2, -1, 2, 3, 5, count], p=[0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.4])
        for target in (i + 1, other):
            links.append(
                (f"F{len(feeds) + len(links)}", i, target if 0 <= target < count else None)
            )
    for name, i in feeds:
        nodes[f"n{i}"]["in"].append(name)
    for name, i, target in links:
        nodes[f"n{i}"]["out"].append(name)
        if target is not None:
            nodes[f"n{target}"]["in"].append(name)

    flows, onward = {}, rng.uniform(0.6, 0.8, count)
    fed = rng.uniform(50, 150, len(feeds))
    for part in ["", *COMPONENTS]:
        first = onward + (rng.uniform(-0.15, 0.15, count) if part else 0)
        shares = np.column_stack([first, 1 - first]).ravel()
        amounts = fed * (rng.uniform(1, 5, len(feeds)) if part else 1)
        transfer, source = np.eye(count), np.zeros(count)
        source[[i for _, i in feeds]] = amounts
        for (_, i, target), share in zip(links, shares, strict=True):
            if target is not None:
                transfer[target, i] -= share
        through = np.linalg.solve(transfer, source)
        flows[part] = pd.Series(
            np.r_[amounts, shares * through.repeat(2)], [link[0] for link in feeds + links]
        )
    assays = pd.concat([(flows[part] / flows[""]).add_suffix(f"_{part}") for part in COMPONENTS])
    is_metered = rng.random(len(flows[""])) >= unmeasured
    is_metered[0] = True
    sigma = pd.concat(
        [0.02 * flows[""][is_metered], 0.03 * assays[rng.random(len(assays)) >= unassayed]]
    )
    model = ddr.Equations(network=ddr.Network(nodes), components=COMPONENTS)
    return model, pd.concat([flows[""], assays]), sigma
