# %% [markdown]
# # The echo of a baby boom
#
# **Fertility is half as high again for fifteen years. For how long do the births remember it?**
#
# Births that vary like exp(zt) must satisfy Lotka's equation, 1 = ∫ exp(-za) fertility(a) survival(a) da.
# Its real root is the growth rate. Its first complex pair is the echo: a period of one generation, damped
# faster the more widely births are spread over age.

# %%
import matplotlib.pyplot as plt
import numpy as np

import fde

pop = fde.Population(
    fertility="(1 + boom*(10 < t < 25)) * exp(-((a - 28)/spread)**2/2) / (spread*sqrt(2*pi))",
    survival="a < 80",
    past_births=1,
    max_age=80,
    params={"boom": 0.5, "spread": 6},
)

# %% [markdown]
# For a normal curve of mean m and spread s the equation is exp(-mz + s²z²/2) = 1, so the echo is the root of
# s²z²/2 - mz + 2πi = 0 that lies near the imaginary axis.

# %%
t = np.linspace(0, 200, 2001)
fig, ax = plt.subplots()
for spread in (3, 6):
    z = min(np.roots([spread**2 / 2, -28, 2j * np.pi]), key=abs)
    period, half_life = 2 * np.pi / abs(z.imag), np.log(2) / -z.real
    run = pop.simulate((0, 200), params={"spread": spread})
    ax.plot(t, run.births(t), label=f"spread {spread}: period {period:.0f}, halves in {half_life:.0f} years")
ax.set(xlabel="year", ylabel="births, relative to before", title="A boom returns each generation")
ax.legend(loc="lower right")
plt.show()

# %% [markdown]
# **Exercise.** The births settle at a higher level than before. Predict it from the extra births of the boom
# and the length of a generation. Then find the length of boom that leaves the weakest echo.
