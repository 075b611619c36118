"""How a member's fit ended."""

from __future__ import annotations

from enum import IntEnum


class Status(IntEnum):
    """Saved fits store these numbers, so they never change."""

    RUNNING = -1
    CONVERGED = 0
    EVALUATION_LIMIT = 1
    STALLED = 2
    NOT_FINITE = 3
    NO_MODE = 4
    NOT_IDENTIFIED = 5
    UNRELIABLE = 6
    LAPLACE_FAILS = 7
    NOT_OPTIMISED = 8

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", "-")

    def explain(self, parameters: str, advice: str) -> str:
        """The reason in words, given the parameters at fault and what to do about them."""
        named = f" (look at {parameters})" if parameters else ""
        return {
            Status.RUNNING: "the fit has not finished",
            Status.CONVERGED: "",
            Status.NOT_OPTIMISED: "the model was only evaluated, at the given parameters; fit it to use the numbers",
            Status.LAPLACE_FAILS: f"the search, led by {parameters}, reached parameters at which the states have no "
            f"clear mode, so the Laplace approximation does not hold; {advice}",
            Status.UNRELIABLE: "an optimum was found, but it is no basis for advice",
            Status.EVALUATION_LIMIT: f"the evaluations ran out with the gradient still steep in {parameters}; "
            f"raise max_evaluations (--max-evaluations), or {advice}"
            if parameters
            else "the iterations ran out before the estimates settled; raise maxit",
            Status.STALLED: f"no step lowers the objective, though the gradient is steep in {parameters}; "
            f"start elsewhere, or {advice}",
            Status.NOT_FINITE: f"the objective or its gradient is not finite at the start{named}; "
            "check the data and the starting values",
            Status.NO_MODE: "the latent states have no single most likely value at the starting parameters; "
            "check that the data inform every state, or start elsewhere",
            Status.NOT_IDENTIFIED: f"the data cannot separate or determine {parameters}, so there are no standard "
            f"errors; {advice}",
        }[self]
