# %% [markdown]
# # The marriage squeeze
#
# **Boys outnumber girls at birth by 15%. How many more single men does that make?**
#
# Under harmonic mating the scarcer sex limits the pairing. Each pair takes one of each sex, so the whole
# surplus is left among the singles. With rates that ignore age, the model by both partners' ages reduces to
# Hadeler's three equations with a maturation delay.

# %%
import matplotlib.pyplot as plt
import numpy as np

import fde

pairs = fde.Pairs(
    mating="harmonic",
    maturation=1,
    pairing="m",
    divorce=0.1,
    fertility={"female": "b", "male": "b*ratio"},
    mortality=0.2,
    initial="exp(-a/2)",
    params={"m": 2, "b": 0.4, "ratio": 1.15},
)
for name, rate in pairs.reduce().system.equations.items():
    print(f"{name}' = {rate}")

# %%
t = np.linspace(0, 30, 121)
fig, ax = plt.subplots()
for m in (0.5, 2, 5):
    run = pairs.simulate((0, 30), params={"m": m}, rtol=1e-4)
    men, women = (run[sex].count(t, ages=(1, np.inf)) for sex in ("male", "female"))
    ax.plot(t, men / women, label=f"pairing rate {m}")
ax.axhline(1.15, color="k", ls="--", label="the ratio at birth")
ax.set(xlabel="time", ylabel="single men per single woman", title="Eager pairing magnifies the surplus")
ax.legend()
plt.show()

# %% [markdown]
# **Exercise.** Make men prefer younger women, with `pairing="m*exp(-(partner_age - a - 0.3)**2)"`. Simulate
# with `rtol=1e-3` and draw `fde.plot.pairs(run)`. Does a growing population ease the squeeze?
