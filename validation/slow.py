"""Slow, direct calculations in high precision. They share no code with metafuse."""

import mpmath as mp

mp.mp.dps = 50


class Normal:
    """The model y ~ N(Xβ, v + τ²), from its textbook formulas. ``x`` has a row for each study."""

    def __init__(self, y, v, x=None):
        self.y, self.v = (mp.matrix([float(value) for value in values]) for values in (y, v))
        self.x = mp.ones(len(y), 1) if x is None else mp.matrix([list(map(float, r)) for r in x])

    def gls(self, tau2):
        """β, X′WX and the generalised Q."""
        w = [1 / (v + tau2) for v in self.v]
        xw = mp.matrix([[self.x[i, j] * w[i] for i in range(len(w))] for j in range(self.x.cols)])
        information = xw * self.x
        beta = mp.lu_solve(information, xw * self.y)
        q = sum(wi * e**2 for wi, e in zip(w, self.y - self.x * beta, strict=True))
        return beta, information, q

    def loglik(self, tau2, restricted):
        """Up to a constant."""
        _, information, q = self.gls(tau2)
        penalty = mp.log(mp.det(information)) if restricted else 0
        return -(sum(mp.log(v + tau2) for v in self.v) + q + penalty) / 2

    def best_tau2(self, restricted, points=120):
        """The best of 0 and a dense geometric grid, polished by golden section."""
        low, high = min(self.v) / 1000, 10 * (max(self.v) + (max(self.y) - min(self.y)) ** 2)
        grid = [0, *(low * (high / low) ** (mp.mpf(i) / points) for i in range(points + 1))]
        i = max(range(len(grid) - 1), key=lambda i: self.loglik(grid[i], restricted))
        a, b = grid[max(i - 1, 0)], grid[i + 1]
        for _ in range(70):
            step = (b - a) / mp.phi
            if self.loglik(b - step, restricted) >= self.loglik(a + step, restricted):
                b = a + step
            else:
                a = b - step
        return a

    def q_root(self, target):
        """The τ² at which Q equals ``target``."""
        high = (max(self.y) - min(self.y)) ** 2 * len(self.y) / target
        return mp.findroot(
            lambda t: self.gls(t)[2] - target,
            (0, high),
            solver="bisect",
            tol=1e-40,
            maxsteps=300,
            verify=False,
        )
