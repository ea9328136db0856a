# %% [markdown]
# # Replacement migration
#
# **Fertility is a quarter below replacement. How many migrants keep the population from shrinking?**
#
# Births obey B(t) = ∫ h(s) B(t - s) ds + g(t), where g holds the births to migrants. With constant
# immigration they settle at g / (1 - R), where R = ∫ h is the net reproduction. So any steady inflow
# sustains a stationary population, of a size in proportion to it.

# %%
import matplotlib.pyplot as plt
import numpy as np

import fde

pop = fde.Population(
    fertility="0.048*exp(-((a - 30)/9)**2)",
    mortality="0.0005 + 0.00002*exp(0.097*a)",
    migration="1000*exp(-((a - 26)/10)**2)",
    past_births=100_000,
    max_age=110,
)
print(f"net reproduction {fde.analysis.net_reproduction(pop):.3f}")
print(f"the present inflow sustains {fde.analysis.stationary_population(pop).total:,.0f} people")

# %% [markdown]
# Holding a count level from today is harder: the inflow must make up each year's losses as they come.

# %%
t = np.linspace(0, 100, 401)
fig, ax = plt.subplots()
for label, ages in {"the total": (0, 110), "ages 20 to 65": (20, 65)}.items():
    policy = fde.analysis.replacement_migration(pop, (0, 100), ages=ages, rtol=1e-5)
    ax.plot(t, policy.rate(t) / 1000, label=f"holds {label}")
ax.plot(t, pop.simulate((0, 100)).net_migration(t) / 1000, "k--", label="the present inflow")
ax.set(xlabel="year", ylabel="net migrants a year, thousands", title="The target decides the timing")
ax.legend()
plt.show()

# %% [markdown]
# **Exercise.** Pass `profile="exp(-((a - 45)/10)**2)"`. Why do older migrants have to be so many more?
