# %% [markdown]
# # Nicholson's blowflies
#
# **Why does a cage of flies on a constant diet swing between crowded and nearly empty?**
#
# Eggs laid at t - tau become adults at t, and laying falls with crowding:
# N' = p N(t - tau) exp(-N(t - tau)/c) - d N. At the equilibrium N = c ln(p/d), a disturbance exp(zt) has
# z = -d - k exp(-z tau), with k = d (ln(p/d) - 1). Putting z = iw gives the delay at which cycles begin.

# %%
import matplotlib.pyplot as plt
import numpy as np

import fde

p, d = 7.8, 0.27
flies = fde.System(
    {"N": "p*N(t - tau)*exp(-N(t - tau)/c) - d*N"}, params={"p": p, "c": 600, "d": d, "tau": 15.6}
)
k = d * (np.log(p / d) - 1)
print(f"by hand: cycles begin at tau = {np.arccos(-d / k) / np.sqrt(k**2 - d**2):.6f}")
print(f"by fde:  cycles begin at tau = {fde.hopf(flies, 'tau', (1, 10))[0].value:.6f}")

# %% [markdown]
# We make noisy counts from the model, and see how well they give back the development time.

# %%
days = np.arange(2.0, 152, 2)
counts = flies.solve((0, 150), history=100)(days)[0] + np.random.default_rng(1).normal(0, 200, days.size)
fit = fde.fit(flies, days, {"N": counts}, guess={"tau": 14, "p": 6}, t_span=(0, 150), history=100)
print(fit.to_frame())

t = np.linspace(0, 150, 1501)
fig, ax = plt.subplots()
ax.plot(days, counts, ".", color="0.4", label="simulated counts")
ax.plot(t, fit.solution(t)[0], label=f"fit: tau = {fit.params['tau']:.2f} ± {fit.errors['tau']:.2f} days")
ax.set(xlabel="day", ylabel="adult flies", title="A delay of two weeks makes cycles of five")
ax.set_ylim(top=7500)
ax.legend(loc="upper left")
plt.show()

# %% [markdown]
# **Exercise.** Use `fde.sweep` to tabulate the highest and lowest N for tau from 2 to 20. Where does the
# second peak of each cycle appear?
