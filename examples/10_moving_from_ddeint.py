# %% [markdown]
# # Moving from ddeint
#
# **A script written for ddeint gives a smooth, plausible curve. Is it right?**
#
# y' = -y(t - 1) with history 1 can be solved by hand, one unit of time after another: y = 1 - t on [0, 1],
# then 1 - t + (t - 1)²/2, and each later interval adds a term.

# %%
from math import factorial

import ddeint as original
import matplotlib.pyplot as plt
import numpy as np

import fde


def exact(t):
    return sum((-1) ** k * np.maximum(t - k + 1, 0) ** k / factorial(k) for k in range(12))


def model(Y, t):
    return -Y(t - 1)


# %% [markdown]
# `fde.ddeint` takes the same call. The original holds the state fixed between output times, so its answer
# depends on how many you ask for. Writing the equation as a `System` also compiles it.

# %%
t = np.linspace(0, 10, 101)
answers = {
    "ddeint": np.ravel(original.ddeint(model, lambda t: 1, t)),
    "fde.ddeint": fde.ddeint(model, lambda t: 1, t)[:, 0],
    "fde.System": fde.System({"y": "-y(t - 1)"}).solve((0, 10), history=1)(t)[0],
}
fig, ax = plt.subplots()
for name, y in answers.items():
    ax.semilogy(t, np.maximum(abs(y - exact(t)), 1e-16), label=name)
ax.set(xlabel="time", ylabel="error", title="The same equation and the same output times")
ax.legend()
plt.show()

# %% [markdown]
# **Exercise.** How many output times does the original need for an error of 1e-4? Then give both versions
# y' = y², which blows up at t = 1.
