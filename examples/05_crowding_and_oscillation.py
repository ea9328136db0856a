# %% [markdown]
# # Crowding and oscillation
#
# **Crowding holds a population down. Can it also make it cycle?**
#
# Gurtin and MacCamy let the rates depend on a total. Equilibria lie where the net reproduction is one.
# Here fertility peaks at age 3 and falls with W, a total weighted towards the parents' ages. So today's
# crowding lowers the number of parents a generation later. The model reduces to a chain of ODEs.

# %%
import matplotlib.pyplot as plt
import numpy as np

import fde

pop = fde.Population(
    fertility="beta*a**3*exp(-a)*exp(-W)",
    mortality="mu",
    initial="exp(-a)",
    totals={"W": "a**3*exp(-a)"},
    params={"beta": 20, "mu": 1},
)
for name, rate in pop.reduce().system.equations.items():
    print(f"{name}' = {rate}")

# %% [markdown]
# The net reproduction is 6 beta exp(-W) / (1 + mu)⁴. By hand, the equilibrium loses its stability when
# W = 5, which is at beta = 395.8.

# %%
onset = fde.hopf(pop, "beta", (100, 800))[0]
print(f"cycles of period {onset.period:.2f} begin at beta = {onset.value:.2f}")

t = np.linspace(0, 60, 1201)
fig, ax = plt.subplots()
for share in (0.1, 2):
    beta = share * onset.value
    ax.plot(t, pop.simulate((0, 60), params={"beta": beta}).total(t), label=f"beta = {beta:.0f}")
ax.set(xlabel="time", ylabel="total", title="Below and above the Hopf point")
ax.legend()
plt.show()

# %% [markdown]
# **Exercise.** Write the plain total P for W. Show from the characteristic equation that it never cycles.
