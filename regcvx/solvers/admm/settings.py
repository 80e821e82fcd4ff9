"""The public description of an ADMM run."""

from dataclasses import KW_ONLY, dataclass, fields

from regcvx.inputs.arrays import as_count, as_flag, as_number


@dataclass(frozen=True)
class ADMM:
    """The inexact solver of the paper's Algorithm A.1, to pass as `solver=` or to `audit`.

    Each draw starts from zero. Its x is left as it comes and marked uncertified, and its face is
    read from the split variables.

    Parameters
    ----------
    iterations : int, optional
        How many to run, or with `tolerance` the most. By default 200, or with `tolerance` 100,000.
    rho : float, optional
        The penalty ρ, for the objective with its precisions in it. By default it is set from the
        scale of the problem.
    tolerance : float, optional
        Stop once the relative primal and dual residuals are both below this.
    adaptive : bool
        Change ρ by factors of 4 to balance those residuals, a limited number of times.
    linear_solver : {"auto", "direct", "cg"}
        A cached factorization, or conjugate gradients. "auto" factorizes whatever fits.
    direct_tv : bool
        For 1-D TV, split off x itself and use `prox_tv`, rather than split off the differences.
    feasible : bool
        Give the split variable of the bounds or the ball, which satisfies them exactly, in place of
        x. Other constraints have no such variable, so there x is projected onto them.
    """

    iterations: int | None = None
    rho: float | None = None
    _: KW_ONLY
    tolerance: float | None = None
    adaptive: bool = False
    linear_solver: str = "auto"
    direct_tv: bool = False
    feasible: bool = False

    def __post_init__(self) -> None:
        default = 200 if self.tolerance is None else 100_000
        iterations = default if self.iterations is None else self.iterations
        object.__setattr__(self, "iterations", as_count("iterations", iterations))
        for name in ("rho", "tolerance"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, as_number(name, getattr(self, name)))
        for name in ("adaptive", "direct_tv", "feasible"):
            object.__setattr__(self, name, as_flag(name, getattr(self, name)))
        if self.linear_solver not in ("auto", "direct", "cg"):
            raise ValueError(
                f"linear_solver must be 'auto', 'direct' or 'cg', got {self.linear_solver!r}"
            )

    def __repr__(self) -> str:
        given = (field.name for field in fields(self) if getattr(self, field.name) != field.default)
        return f"ADMM({', '.join(f'{name}={getattr(self, name)!r}' for name in given)})"
