"""Certify how far pykan's symbolic formula is from the model that it replaces. Run: python symbolic.py PICTURE.png

This needs pykan (pip install pykan). The model learns exp(sin(2x) + y²) on the square ±1.
"""

import math
import sys
from pathlib import Path

import torch
from kan import KAN, ex_round
from matplotlib.figure import Figure

import kan_pwa_plugin as kp


def main(picture: Path) -> tuple[KAN, KAN, kp.Bounds]:
    model = KAN([2, 1, 1], grid=5, k=3, seed=0, auto_save=False)  # This seeds torch too.
    x = 2 * torch.rand(300, 2) - 1
    y = ((2 * x[:, :1]).sin() + x[:, 1:] ** 2).exp()
    # pykan starts and regrids its splines by a least-squares fit that varies from run to run, so we avoid both.
    for layer in model.act_fun:
        torch.nn.init.normal_(layer.coef, std=0.01)
    model.fit({"train_input": x, "train_label": y, "test_input": x, "test_label": y}, steps=12, update_grid=False)

    formula = KAN([2, 1, 1], grid=5, k=3, auto_save=False)  # auto_symbolic changes its model, so it gets a copy.
    formula.load_state_dict(model.state_dict())
    formula(x)  # pykan fits each edge's formula to the values of the last call.
    formula.auto_symbolic(lib=["x^2", "sin", "exp"], verbose=0)
    formula.requires_grad_(False)
    print("The formula, rounded for print:", ex_round(formula.symbolic_formula(var=["x", "y"])[0][0], 3))

    difference = kp.difference(model, formula)
    result = kp.bounds(difference, -1, 1, "bab", gap=0.01, max_subproblems=10**6)
    seen = difference(x)
    print(f"Model minus formula on the training points: {seen.min():.4f} to {seen.max():.4f}")
    print(f"Model minus formula on the whole square\n{result}")

    limit = math.ceil(1000 * max(-result.lower[0], result.upper[0])) / 1000  # Rounded up, it still holds.
    axis = torch.linspace(-1, 1, 101)
    values = difference(torch.cartesian_prod(axis, axis)).reshape(101, 101).T
    figure = Figure(figsize=(6, 4.2), layout="constrained")
    panel = figure.add_subplot(xlabel="x", ylabel="y", title=f"Certified: |model − formula| ≤ {limit}")
    colours = panel.contourf(axis, axis, values, torch.linspace(-limit, limit, 16), cmap="RdBu_r")
    figure.colorbar(colours, label="sampled model − formula", ticks=[-limit, 0, limit])
    panel.plot(*x.T, "k.", markersize=2, label="training points")
    for name, where, marker in ("least", result.argmin, "kv"), ("greatest", result.argmax, "k^"):
        if where is not None:
            panel.plot(*where[0], marker, markersize=11, fillstyle="none", clip_on=False, label=f"{name} found")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(picture)
    return model, formula, result


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "symbolic.png"))
