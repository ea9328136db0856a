# %% [markdown]
# # From renewal to a delay equation
#
# **Everyone gives birth at the rate b until age T, and dies at the rate d. What do the births obey?**
#
# Today's births come from all earlier births, so the first answer is an integral equation. McClamroch
# differentiates it: the jump in fertility at T becomes a discrete delay.

# %%
import matplotlib.pyplot as plt
import numpy as np

import fde

pop = fde.Population(
    fertility="Piecewise((b, a < T), (0, True))",
    mortality="d",
    initial="Piecewise((1, a < 1/2), (0, True))",
    params={"b": 0.6, "d": 0.1, "T": 2},
)
print(pop.reduce())

# %% [markdown]
# Three routes solve it. They share almost no code, so their agreement is a check on each.

# %%
t = np.linspace(0, 8, 401)
runs = {method: pop.simulate((0, 8), method=method) for method in ("reduced", "fde", "characteristics")}
for method, run in runs.items():
    print(f"{method:16} B(8) = {run.births(8):.7f}")

stable = fde.stable_population(pop)
fig, ax = plt.subplots()
ax.plot(t, runs["reduced"].births(t), label="births")
ax.plot(t, stable.amplitude * np.exp(stable.growth_rate * t), "--", label="the long-run exponential")
ax.axvspan(1.5, 2, color="0.9", label="the founders pass age T")
ax.set(xlabel="time", ylabel="births per unit of time", title="The founders' echo dies away")
ax.legend()
plt.show()

# %% [markdown]
# **Exercise.** The delay equation has the characteristic root -d for every b. Show that the renewal
# equation does not. Which initial value B(0) keeps that mode out of the solution?
