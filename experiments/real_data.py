"""Filling gaps in real flows, with all baselines: `real_data.py FOLDER [CASE ...]`.

The cases are `snapshots`, `time`, `weeks`, `roads` and `forecast`. The folder holds
`electricity/flows_2024.csv`, `drifters/flows.csv`, `drifters/triangles.csv`, `hourly/europe.csv`
and `traffic/los_angeles.csv`.

No method sees a test value, and every setting of every method is chosen on hidden training values.
"""

import sys
from pathlib import Path

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import wscjax as wsc
from wscjax import gaps

SHRINKAGES = (0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9, 1.0)
RIDGES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
SPLIT, HOURS = 1792, 480
"""The hourly flows are tested on the 480 hours after their first two thirds."""


def ledoit_wolf(train):
    """The sample covariance, shrunk to a multiple of the identity as Ledoit and Wolf (2004) do."""
    x = train - train.mean(0)
    sample = x.T @ x / len(x)
    target = np.trace(sample) / len(sample) * np.eye(len(sample))
    noise = (np.mean(np.sum(x**2, 1) ** 2) - np.sum(sample**2)) / len(x)
    return sample + min(1, noise / np.sum((sample - target) ** 2)) * (target - sample)


def to_diagonal(train, shrinkage):
    sample = np.cov(train.T)
    diagonal = np.diag(np.diag(sample) + 1e-6 * np.diag(sample).mean())
    return (1 - shrinkage) * sample + shrinkage * diagonal


def tuned_to_diagonal(train):
    """With the shrinkage that four blocks of snapshots choose, as they choose our blend."""
    fold, errors = np.arange(len(train)) * 4 // len(train), np.zeros(len(SHRINKAGES))
    for held in range(4):
        rest, block = train[fold != held], train[fold == held]
        block = np.tile(block[:: -(-len(block) // 64)], (5, 1))
        seen = np.random.default_rng(held).random(block.shape) >= 0.2
        for i, shrinkage in enumerate(SHRINKAGES):
            errors[i] += np.sum(
                (condition(rest, to_diagonal(rest, shrinkage), block, seen) - block) ** 2
            )
    return to_diagonal(train, SHRINKAGES[errors.argmin()])


def condition(train, covariance, test, seen):
    mean, filled = train.mean(0), test.copy()
    for row, known in zip(filled, seen, strict=True):
        gain = np.linalg.solve(covariance[np.ix_(known, known)], (row - mean)[known])
        row[~known] = (mean + covariance[:, known] @ gain)[~known]
    return filled


def with_em(cx, y):
    """Ledoit-Wolf on the whole table, whose gaps EM fills until they have settled."""
    data = gaps.Data(cx, y)
    return gaps.fill(gaps.ledoit_wolf(rounds=30)(jax.random.key(0), data), data)


def linear(y):
    steps = np.arange(len(y))
    return np.stack([np.interp(steps, steps[~np.isnan(x)], x[~np.isnan(x)]) for x in y.T], 1)


def least_divergence(cx, y, ridge):
    b, unknown = wsc.to_scipy(cx, 1).tocsc(), np.isnan(y)
    gram = b[:, unknown].T @ b[:, unknown] + ridge**2 * sparse.eye_array(unknown.sum())
    filled = np.nan_to_num(y)
    filled[unknown] = spsolve(gram.tocsc(), -b[:, unknown].T @ (b @ filled))
    return filled


def scores(estimates, ours, truth, hidden):
    """Each squared error on the hidden values over their energy, and the coverage of `ours`."""
    if not ours.converged:
        print("(a fit did not converge)", file=sys.stderr)
    energy = np.sum(truth[hidden] ** 2)
    found = {
        name: np.sum(np.asarray(truth - x)[hidden] ** 2) / energy for name, x in estimates.items()
    }
    return found | {
        "coverage": np.mean(np.asarray(abs(truth - ours.flow) <= 1.96 * ours.std)[hidden])
    }


def compare(cx, train, test, repeats=1, choose=True):
    """Fit on `train`, and predict a hidden fifth of `test`."""
    test = np.tile(test, (repeats, 1))
    seen = np.random.default_rng(0).random(test.shape) >= 0.2
    blend = wsc.fit_flow_model(cx, train)
    models = {
        "given weights": wsc.fit_flow_model(cx, train, ()),
        "learned weights": blend._replace(sample=None),
        "with the sample": blend,
    }
    if choose:
        models["chosen"] = wsc.choose_flow_model(cx, train).model
    found = {name: wsc.interpolate(model, test, seen) for name, model in models.items()}
    estimates = {
        "per-edge mean": train.mean(0),
        "Ledoit-Wolf": condition(train, ledoit_wolf(train), test, seen),
        "to the diagonal": condition(train, tuned_to_diagonal(train), test, seen),
    } | {name: result.flow for name, result in found.items()}
    return scores(estimates, [*found.values()][-1], test, ~seen)


def snapshots(folder):
    table = wsc.read_flows(folder / "electricity/flows_2024.csv")
    yield "Electricity, 8 months", compare(table.complex, table.flows[:8], table.flows[8:], 100)
    table = wsc.read_flows(
        folder / "drifters/flows.csv", triangles=folder / "drifters/triangles.csv"
    )
    yield "Drifters, 240 paths", compare(table.complex, table.flows[:240], table.flows[240:], 10)
    table = wsc.read_flows(folder / "hourly/europe.csv")
    for count, draws in ((12, 10), (48, 10), (SPLIT, 1)):
        rows = []
        for seed in range(draws):
            hours = np.sort(np.random.default_rng(seed).choice(SPLIT, count, replace=False))
            rows.append(compare(table.complex, table.flows[hours], table.flows[SPLIT:]))
        yield f"Hourly, {count:,} hours", average(rows)


def time(folder):
    table = wsc.read_flows(folder / "hourly/europe.csv")
    cx, edges = table.complex, table.flows.shape[1]
    for name, start, first, end in (
        ("", 0, SPLIT, SPLIT + HOURS),
        (", one week", SPLIT, 0, SPLIT + 168),
    ):
        for pattern, length in (("Scattered", 1), ("Day-long", 24)):
            truth = table.flows[start:end]
            chance = np.random.default_rng(0).random(((len(truth) - first) // length, edges))
            hidden = np.pad(np.repeat(chance < 0.2, length, 0), ((first, 0), (0, 0)))
            y, times = np.where(hidden, np.nan, truth), np.arange(len(truth))
            # With no complete hours to learn from, Ledoit-Wolf starts from the straight lines.
            train = y[:first] if first else linear(y)
            chosen = wsc.choose_flow_model(cx, y, times=times)
            found, timed = wsc.interpolate(chosen.model, y), wsc.fit_flow_model(cx, y, times=times)
            estimates = {
                "Ledoit-Wolf": condition(train, ledoit_wolf(train), truth, ~hidden),
                "Ledoit-Wolf with EM": with_em(cx, y),
                "linear in time": linear(y),
                "without time": wsc.interpolate(wsc.fit_flow_model(cx, y), y).flow,
                "time, no topology": wsc.interpolate(without_topology(timed), y).flow,
                "time": wsc.interpolate(timed, y).flow,
                "chosen": found.flow,
            }
            yield pattern + name, scores(estimates, found, truth, hidden)


def weeks(folder, keys=4):
    """How far the error of the choice moves with its key, on each week of the table."""
    table = wsc.read_flows(folder / "hourly/europe.csv")
    rows = []
    for week, truth in enumerate(np.split(table.flows, len(table.flows) // 168)):
        rng = np.random.default_rng(week)
        scattered = rng.random(truth.shape) < 0.05
        hidden = scattered | np.repeat(rng.random((7, truth.shape[1])) < 0.05, 24, 0)
        data = gaps.Data(table.complex, truth, observed=~hidden, times=np.arange(168))
        models = [gaps.choose(jax.random.key(seed), data).model for seed in range(keys)]
        errors = [np.sum((gaps.fill(model, data) - truth) ** 2) for model in models]
        plain = np.sum((with_em(table.complex, np.where(hidden, np.nan, truth)) - truth) ** 2)
        rows.append(
            {
                "worst key over best": max(errors) / min(errors),
                "worst key over Ledoit-Wolf with EM": max(errors) / plain,
            }
        )
    for name, summary in (("Median week", np.median), ("Worst week", np.max)):
        yield name, {column: summary([row[column] for row in rows]) for column in rows[0]}


def without_topology(model):
    """The blend, with the sample's own diagonal in the place of the topological model."""
    sample = model.share * model.sample + (1 - model.share) * np.diag(np.diag(model.sample))
    return model._replace(sample=sample, share=1.0)


def roads(folder):
    """The RMSE of flows over their maximum, in ten folds over the measured roads."""
    table = wsc.read_flows(folder / "traffic/los_angeles.csv", directed=True, features="f*")
    cx, link, direction = table.complex, table.links.of_edge, table.direction
    truth = table.flows[0] / np.nanmax(abs(table.flows))
    rng, rows = np.random.default_rng(0), []
    fold, inner = rng.integers(10, size=len(link))[link], rng.integers(7, size=len(link))[link] == 0
    options = {"direction": direction, "link": link, "nonnegative": True}

    def clipped(y, ridge):
        return direction * np.maximum(direction * least_divergence(cx, y, ridge), 0)

    for held in range(10):
        y = np.where(fold == held, np.nan, truth)
        errors = [np.nansum((clipped(np.where(inner, np.nan, y), r) - y) ** 2) for r in RIDGES]
        equal = wsc.Training(
            lambda p, _: {"mean": p[0], "sensor": jax.numpy.exp(p[1])}, np.array([0.0, -3.0])
        )
        models = {
            "equal edge weights": wsc.fit_flow_model(cx, y, training=equal, **options),
            "weights from degrees": wsc.fit_flow_model(cx, y, **options),
            "from features": wsc.fit_flow_model(cx, y, features=table.features, **options),
            "chosen": wsc.choose_flow_model(cx, y, features=table.features, **options).model,
        }
        found = {name: wsc.interpolate(model, y) for name, model in models.items()}
        estimates = {"least divergence": clipped(y, RIDGES[np.argmin(errors)])}
        estimates |= {name: result.flow for name, result in found.items()}
        hidden = (fold == held) & ~np.isnan(truth) & np.isin(np.arange(len(y)), table.links.edge)
        row, square = scores(estimates, found["chosen"], truth, hidden), np.mean(truth[hidden] ** 2)
        rows.append(
            {name: e if name == "coverage" else (e * square) ** 0.5 for name, e in row.items()}
        )
    yield "Los Angeles", average(rows)


def forecast(folder):
    table = wsc.read_flows(folder / "hourly/europe.csv")
    y = table.flows
    data = gaps.Data(table.complex, y[:SPLIT], times=np.arange(SPLIT))
    fit = gaps.in_time(gaps.by_likelihood())
    model = gaps.calibrate(jax.random.key(0), fit, data, gaps.last_steps(24))
    origins = np.arange(SPLIT, len(y) - 24, 17)
    found = wsc.forecast(model, np.stack([y[t - 48 : t] for t in origins]), 24)
    for ahead in (1, 6, 24):
        at = found._replace(flow=found.flow[:, ahead - 1], std=found.std[:, ahead - 1])
        truth = y[origins + ahead - 1]
        estimates = {"last value": y[origins - 1], "forecast": at.flow}
        every_value = np.ones(truth.shape, bool)
        row = scores(estimates, at, truth, every_value)
        unscaled = at._replace(std=at.std / model.forecast_spread)
        row["uncalibrated"] = scores({}, unscaled, truth, every_value)["coverage"]
        yield f"{ahead} h ahead", row


def average(rows):
    return {name: np.mean([row[name] for row in rows]) for name in rows[0]}


def main(folder, cases):
    for case in cases:
        for number, (name, row) in enumerate(case(folder)):
            if not number:
                print("\n| |", " | ".join(row), "|\n" + "|---" * (len(row) + 1) + "|")
            print(f"| {name} |", " | ".join(f"{x:.3g}" for x in row.values()), "|", flush=True)


if __name__ == "__main__":
    known = {case.__name__: case for case in (snapshots, time, weeks, roads, forecast)}
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= known.keys():
        sys.exit(__doc__)
    jax.config.update("jax_enable_x64", True)
    main(Path(sys.argv[1]), [known[name] for name in sys.argv[2:] or known])
