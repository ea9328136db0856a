"""Values that have a closed form, or are roots of one, in 30-digit arithmetic."""

import sympy as sp
from digits import confirm
from mpmath import acos, cos, e, exp, factorial, findroot, inf, lambertw, log, mp, mpf, pi, quad, sqrt, tan

mp.dps = 30


def first_hopf_point(a, b):
    """The least delay at which x' = -a x - b x(t - delay) has roots on the imaginary axis."""
    return acos(-a / b) / sqrt(b**2 - a**2)


def delay_equations():
    confirm(
        "x = exp(-x), and x = cos x",
        [lambertw(1), float(findroot(lambda x: cos(x) - x, 1))],
        "0.567143290409784 0.7390851332151607",
    )
    root = lambertw(-1)
    confirm("y' = -y(t - 1): the first root", [root.real, root.imag], "-0.318131505204764 1.33723570143069")
    jump = sum((-1) ** k * mpf(10 - k) ** k / factorial(k) for k in range(10))
    confirm("y' = -y(t - 1) after a jump: y(10)", [jump], "0.05297343474426808")

    # y is t up to e, exp(t/e) up to e**2, and then:
    confirm("y' = y y(log y)/t: y(10)", [(e / (3 - log(10))) ** e], "40.3617283046728")

    t, s = sp.symbols("t s")
    piece = sp.Integer(1)  # y on one interval, in the time since that began
    for _ in range(4):
        forcing = sp.expand(sp.exp(-t) * piece.diff(t)).subs(t, s)
        piece = sp.exp(t) * (piece.subs(t, 1) + sp.integrate(forcing, (s, 0, t)))
    confirm("y' = y + y'(t - 1): y(4)", [piece.subs(t, 1).evalf(30)], "150.3005958267578")

    # z = -gain (1 + z)**-2.5 has the root iw where 2.5 atan(w) = pi/2.
    w = tan(pi / 5)
    confirm(
        "a gamma kernel: frequency and gain",
        [w, w * (1 + w**2) ** 1.25],
        "0.7265425280053609 1.234147106240521",
    )

    # Put mean + amplitude sin(pi t/2) into x = 2 * the integral of x (1 - x) over the lags (1, 3).
    mean = mpf(1) / 2 + pi / 16
    confirm(
        "logistic renewal: mean and amplitude",
        [mean, sqrt(2 * mean * (0.75 - mean))],
        "0.696349540849362 0.273347663593103",
    )

    confirm("Mackey-Glass: the Hopf point", [first_hopf_point(mpf("0.1"), mpf("0.4"))], "4.7081962893608")
    death, delay = mpf("0.27"), mpf("15.6")
    gain = death * (log(mpf("7.76880350527") / death) - 1)
    root = lambertw(-gain * delay * exp(death * delay)) / delay - death
    confirm(
        "blowflies: the Hopf point and the first root",
        [first_hopf_point(death, gain), root.real, root.imag],
        "3.48084420127 0.0381155345212 0.169193719984",
    )


def step_fecundity(b, d, z):
    """The left side of Lotka's equation, for the fertility b up to the age 2 and the mortality d."""
    return b * (1 - exp(-2 * (d + z))) / (d + z)


def populations():
    growing = findroot(lambda z: step_fecundity(0.8, 0.2, z) - 1, 0.3)
    shrinking = findroot(lambda z: step_fecundity(0.3, 0.1, z) - 1, -0.5)
    confirm(
        "step fecundity: two growth rates and a net reproduction",
        [growing, shrinking, step_fecundity(0.8, 0.2, 0)],
        "0.313585053873 -0.573702440808 1.31871981586",
    )

    total = findroot(lambda P: 12 * exp(-P) / (1.2 + 0.1 * P) ** 3 - 1, 1.5)
    confirm("crowding: the total at which net reproduction is one", [total], "1.56924452844")

    # Gurtin and MacCamy's section 4: P' = beta A - lam P and A' = (beta - lam - alpha) A.
    P, A = sp.symbols("P A")
    beta, lam, alpha = 1.2 / (1 + P), 0.5 + 0.1 * P, 0.5
    total = sp.nsolve(beta - lam - alpha, 0.2)
    jacobian = sp.Matrix([beta * A - lam * P, (beta - lam - alpha) * A]).jacobian([P, A])
    roots = jacobian.subs(A, lam * P / beta).subs(P, total).eigenvals()
    confirm(
        "Gurtin and MacCamy: the equilibrium and its rightmost root",
        [total, max(roots)],
        "0.178908345800 -0.235781669160",
    )

    def excess_reproduction(x, y):
        maternity = quad(lambda a: 3 * a * exp(-(1.2 + 0.3 * x + 0.1 * y) * a - 0.025 * a**2), [0, 10, inf])
        return [maternity / (1 + 0.1 * y) - 1, 1.5 / (0.8 + 0.2 * x + 0.4 * y) - 1]

    confirm("competition: coexistence", findroot(excess_reproduction, (0.8, 1.3)), "0.82652141 1.33673929")

    # m beta exp(-tau (z + mu)) = (z + mu)(z + 2 mu + sigma + m)
    rate = findroot(lambda z: 2 * 1.5 * exp(-(z + 0.2)) - (z + 0.2) * (z + 0.4 + 0.1 + 2), 0.4)
    confirm("pairs: the growth rate", [rate], "0.381808390210")


if __name__ == "__main__":
    delay_equations()
    populations()
