"""Robust nonlinear state estimation as pure JAX functions."""

from kalmanjax.filters.base import AbstractFilter, Estimate, Row
from kalmanjax.filters.gaussian import GaussianFilter
from kalmanjax.filters.parts import IgnoreDelay
from kalmanjax.filters.presets import ckf, ekf, ghkf, hhckf, ukf
from kalmanjax.inference.driver import State
from kalmanjax.inference.filtering import Estimates, filter
from kalmanjax.inference.online import init, predict, step
from kalmanjax.inference.precision import PrecisionWarning
from kalmanjax.models.distributions import AbstractDistribution, Belief, Gaussian
from kalmanjax.models.mixtures import Independent, Mixture, contaminated
from kalmanjax.models.model import Model, Stage
from kalmanjax.models.simulation import Trajectory, simulate
from kalmanjax.rules.base import AbstractRule, Linearisation, Residual
from kalmanjax.rules.cubature import Cubature, SimplexCubature
from kalmanjax.rules.gauss_hermite import GaussHermite
from kalmanjax.rules.points import AbstractPointRule, Points
from kalmanjax.rules.taylor import Taylor
from kalmanjax.rules.unscented import Unscented
from kalmanjax.status import RunFailedWarning, Status
from kalmanjax.updates.base import AbstractUpdate, Posterior, condition
from kalmanjax.updates.huber import Huber
from kalmanjax.updates.innovation import Innovation
from kalmanjax.updates.kalman import Kalman

__version__ = "0.1.0"

__all__ = [
    "AbstractDistribution",
    "AbstractFilter",
    "AbstractPointRule",
    "AbstractRule",
    "AbstractUpdate",
    "Belief",
    "Cubature",
    "Estimate",
    "Estimates",
    "GaussHermite",
    "Gaussian",
    "GaussianFilter",
    "Huber",
    "IgnoreDelay",
    "Independent",
    "Innovation",
    "Kalman",
    "Linearisation",
    "Mixture",
    "Model",
    "Points",
    "Posterior",
    "PrecisionWarning",
    "Residual",
    "Row",
    "RunFailedWarning",
    "SimplexCubature",
    "Stage",
    "State",
    "Status",
    "Taylor",
    "Trajectory",
    "Unscented",
    "ckf",
    "condition",
    "contaminated",
    "ekf",
    "filter",
    "ghkf",
    "hhckf",
    "init",
    "predict",
    "simulate",
    "step",
    "ukf",
]
