# %% [markdown]
# # Harmless and harmful lags
#
# **Two species feel crowding only after a delay. Does their coexistence survive it?**
#
# Gopalsamy lags the effect of each species on the other. We add a second lag in a species' effect on itself.
# With rates that ignore age, the model reduces to a delayed Lotka-Volterra system.

# %%
import matplotlib.pyplot as plt
import numpy as np

import fde

x = fde.Population(1.2, "0.2 + P_x(t - own) + 0.5*P_y(t - cross)", initial="0.3*exp(-a)")
y = fde.Population(1.0, "0.2 + P_y + 0.4*P_x(t - cross)", initial="0.9*exp(-a)")
community = fde.Community({"x": x, "y": y}, params={"own": 0.1, "cross": 1})
for name, rate in community.reduce().system.equations.items():
    print(f"{name}' = {rate}")

# %% [markdown]
# A lag is harmless if no characteristic root crosses the imaginary axis as it grows.

# %%
both = {"x": (0.01, 10), "y": (0.01, 10)}
for lag in ("cross", "own"):
    points = fde.hopf(community, lag, (0.1, 5), bounds=both)
    print(lag, f"starts cycles at {points[0].value:.3f}" if points else "is harmless")

t = np.linspace(0, 80, 801)
fig, axes = plt.subplots(2, sharex=True, sharey=True, layout="constrained")
for ax, lags in zip(axes, ({"cross": 5}, {"own": 2.5}), strict=True):
    run = community.simulate((0, 80), params=lags)
    for name in run.parts:
        ax.plot(t, run[name].total(t), label=name)
    ax.set(ylabel="total", title=", ".join(f"{lag} lag {value}" for lag, value in lags.items()))
axes[1].set_xlabel("time")
axes[0].legend()
plt.show()

# %% [markdown]
# **Exercise.** Draw `fde.analysis.stability_chart` over both lags. Does the cross lag stay harmless when the
# own lag is near its critical value?
