# %% [markdown]
# # Population momentum
#
# **A young, growing country drops to replacement fertility today. How much more does it grow?**
#
# In the stable population there are exp(-ra) survival(a) people of age a for each birth. When r is positive
# the parents-to-be outnumber their own parents, and the total keeps rising until they have grown old.

# %%
import matplotlib.pyplot as plt
import numpy as np

import fde

rates = {
    "fertility": "level*exp(-((a - 27)/9)**2)",
    "mortality": "0.03*exp(-a) + 0.001 + 0.00005*exp(0.09*a)",
    "max_age": 110,
}
growing = fde.Population(**rates, params={"level": 0.13})
stable = fde.stable_population(growing)
print(f"growth rate {stable.growth_rate:.4f}, net reproduction {stable.net_reproduction:.3f}")

# %% [markdown]
# A past of births that grew at that rate gives the stable ages. Dividing fertility by the net reproduction
# brings it to replacement.

# %%
params = {"level": 0.13, "r": stable.growth_rate}
country = fde.Population(**rates, past_births="exp(r*t)", params=params)
momentum = fde.stable_population(country).momentum
run = country.simulate((0, 200), params={"level": 0.13 / stable.net_reproduction})
print(f"momentum {momentum:.4f}; after 200 years the run has grown by {run.total(200) / run.total(0):.4f}")

t = np.linspace(0, 200, 201)
fig, ax = plt.subplots()
groups = [run.count(t, ages) / run.total(0) for ages in ((0, 15), (15, 50), (50, 110))]
ax.stackplot(t, groups, labels=["under 15", "15 to 50", "over 50"], alpha=0.8)
ax.axhline(momentum, color="k", ls="--", label="predicted momentum")
ax.set(xlabel="years since fertility fell", ylabel="total, relative to the start", xlim=(0, 200))
ax.set_title("Growth goes on at the older ages")
ax.legend(loc="lower right")
plt.show()

# %% [markdown]
# **Exercise.** Let fertility fall gradually over 30 years, with `Max(0, 1 - t/30)` in its formula.
# How much does the delay add?
