# %% [markdown]
# # A seasonal fishery
#
# **Fish spawn at sea each spring and grow up on the coast. How hard can the adults be fished?**
#
# This is Arino and Smith's model of patches. The catch is the fishing mortality times the adult stock, and
# the stock is a total weighted by age. Without crowding or seasons, the fish persist if the next-generation
# matrix has an eigenvalue above one, which gives a first estimate of the effort that ends the fishery.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import brentq

import fde

coast = fde.Population(mortality="0.4 + 0.2*P", initial="exp(-a)", max_age=10)
sea = fde.Population(
    fertility="3*(a > 2)*(1 + season*cos(2*pi*(t - 0.25)))",
    mortality="0.2 + effort*(a > 2)*(1 - season*cos(2*pi*(t - 0.25)))",
    initial="0.3*(2 < a < 6)",
    max_age=10,
)
fishery = fde.Patches(
    {"coast": coast, "sea": sea},
    moves={("sea", "coast"): "10*(a < 1)", ("coast", "sea"): "3*(a > 2)"},
    params={"effort": 0, "season": 0.9},
)


def reproduction(effort):
    return fde.analysis.net_reproduction(fishery, at=0, params={"effort": effort, "season": 0})


print(
    f"without seasons the stock collapses at an effort of {brentq(lambda e: reproduction(e) - 1, 0, 5):.2f}"
)

# %%
t = np.linspace(0, 25, 501)
fig, ax = plt.subplots()
for effort in (0.1, 0.5, 1.5):
    run = fishery.simulate((0, 25), params={"effort": effort}, rtol=1e-4)
    adults = run["sea"].count(t, ages=(2, 10))
    catch = effort * (1 - 0.9 * np.cos(2 * np.pi * (t - 0.25))) * adults
    ax.plot(t, adults, label=f"effort {effort}: last year's catch {catch[-20:].mean():.2f}")
ax.set(xlabel="year", ylabel="adults at sea", title="The largest catch comes from a middling effort")
ax.legend()
plt.show()

# %% [markdown]
# **Exercise.** Let the fleet follow the stock: add `totals={"stock": {"sea": "a > 2"}}` to the patches, and
# write `effort*stock(t - 2)` for the effort. Does the fleet's two-year lag make the stock cycle?
