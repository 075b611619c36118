"""A race among a grid's rules for the highest catch within a risk, which spends its replicates where they decide.

All rules start with a few replicates. A rule gets twice as many while it could still be the best: that is, unless its
risk is clearly too high, or its catch is clearly under the leader's on the same replicates. Every round judges all
rules anew, so one that was set aside comes back if the leader turns out to be too risky.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy

from torchstock.advice.strategy import statistics
from torchstock.advice.strategy.evaluation import CandidateRule, StrategyEvaluation
from torchstock.advice.strategy.statistics import Outcomes

FIRST_REPLICATES = 50
_CHANCE = 0.005  # of setting a rule aside, in one test, by bad luck
_Z = 2.58  # the normal quantile of that
_RESAMPLES = 40


@dataclass
class Runner:
    """A candidate in the race. Its outcomes wait in a file, so that memory does not grow with the grid.

    Attributes:
        yearly_losses: [year], how many replicates are under Blim.
    """

    candidate: CandidateRule
    path: Path
    replicates: int = 0
    catch: float = 0.0
    yearly_losses: Sequence[int] = (0,)
    verdict: str = ""

    def outcomes(self) -> Outcomes:
        with np.load(self.path, allow_pickle=False) as stored:
            return dict(stored)

    @property
    def risk(self) -> float:
        return max(self.yearly_losses) / self.replicates

    def is_clearly_over(self, highest_risk: float) -> bool:
        """Its worst year is the worst of several, so each year is allowed only a part of the chance."""
        as_many_by_luck = scipy.stats.binom.sf(max(self.yearly_losses) - 1, self.replicates, highest_risk)
        return bool(as_many_by_luck < _CHANCE / len(self.yearly_losses))


@dataclass
class Race:
    evaluation: StrategyEvaluation
    operating: str
    period: slice
    highest_risk: float
    most_replicates: int

    def _catches(self, outcomes: Outcomes) -> np.ndarray:
        return statistics.managed(outcomes, "catch")[:, self.period]

    def _advance(self, runners: Sequence[Runner]) -> None:
        """Double the replicates of runners that all have as many."""
        done = runners[0].replicates
        more = range(done, min(max(2 * done, FIRST_REPLICATES), self.most_replicates))
        results = self.evaluation.outcomes(self.operating, [each.candidate for each in runners], more)
        for runner, (_, outcomes) in zip(runners, results, strict=True):
            if done:
                outcomes = {name: np.concatenate([old, outcomes[name]]) for name, old in runner.outcomes().items()}
            np.savez(runner.path, **outcomes)  # type: ignore[arg-type]
            runner.replicates = more.stop
            runner.catch = float(np.median(self._catches(outcomes)))
            blim = self.evaluation.blims[self.operating]
            runner.yearly_losses = statistics.is_under(outcomes, blim, self.period).sum(0).tolist()

    def _is_clearly_behind(self, runner: Runner, leading: np.ndarray) -> bool:
        """By the difference in median catch, with a standard error from resampling the replicates that both have."""
        count = min(runner.replicates, len(leading))
        pair = np.stack([leading[:count], self._catches(runner.outcomes())[:count]])
        resamples = np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))
        leads = [np.subtract(*np.median(pair[:, rows], (1, 2))) for rows in (np.arange(count), *resamples)]
        return bool(leads[0] > _Z * np.std(leads[1:]))

    def _judge(self, runners: Sequence[Runner]) -> list[Runner]:
        """Give each its verdict, and return those that need more replicates."""
        within = [each for each in runners if each.risk <= self.highest_risk]
        # Catches from different numbers of replicates are not comparable, so the best known come first.
        leader = max(within, key=lambda each: (each.replicates, each.catch), default=None)
        leading = None if leader is None else self._catches(leader.outcomes())
        unfinished = []
        for runner in runners:
            if runner.replicates == self.most_replicates:
                is_over = runner.risk > self.highest_risk
                runner.verdict = "best" if runner is leader else "too risky" if is_over else "lower catch"
            elif runner.is_clearly_over(self.highest_risk):
                runner.verdict = "too risky"
            elif leading is not None and self._is_clearly_behind(runner, leading):
                runner.verdict = "lower catch"
            else:
                unfinished.append(runner)
        return unfinished

    def run(self, candidates: Sequence[CandidateRule], folder: Path) -> list[Runner]:
        runners = [Runner(each, folder / f"{number}.npz") for number, each in enumerate(candidates)]
        unfinished = runners
        while unfinished:
            fewest = min(each.replicates for each in unfinished)
            self._advance([each for each in unfinished if each.replicates == fewest])
            unfinished = self._judge(runners)
        return runners
