"""Robust nonlinear state estimation as pure JAX functions."""

from kalmanjax.bounds.methods import ConditionalBound, NotABoundWarning
from kalmanjax.bounds.recordings import Bound, conditional_mse, cpcrlb, pcrlb
from kalmanjax.experiments.measured import Measured
from kalmanjax.experiments.monte_carlo import monte_carlo
from kalmanjax.experiments.report import Report
from kalmanjax.experiments.runs import Run, Score
from kalmanjax.experiments.scenario import Scenario
from kalmanjax.experiments.summary import Summary
from kalmanjax.experiments.tables import Table
from kalmanjax.filters.base import AbstractFilter, Estimate, Row
from kalmanjax.filters.delay_augmentation import DelayAugmentation
from kalmanjax.filters.delay_hypotheses import DelayHypotheses
from kalmanjax.filters.gaussian import GaussianFilter
from kalmanjax.filters.particle import ParticleFilter
from kalmanjax.filters.parts import IgnoreDelay
from kalmanjax.filters.presets import ckf, ekf, ghkf, hhckf, robust, rstcf, rstscf, ukf
from kalmanjax.filters.resampling import resample
from kalmanjax.filters.student_t import StudentTFilter
from kalmanjax.inference.driver import State
from kalmanjax.inference.filtering import Estimates, filter
from kalmanjax.inference.online import init, predict, step
from kalmanjax.inference.precision import PrecisionWarning
from kalmanjax.models.continuous import ContinuousLinear, ContinuousNonlinear
from kalmanjax.models.distributions import AbstractDistribution, Belief, Gaussian
from kalmanjax.models.exponential import Exponential
from kalmanjax.models.mixtures import Independent, Mixture, contaminated
from kalmanjax.models.model import Model, Stage
from kalmanjax.models.motion import (
    AbstractMotion,
    ConstantAcceleration,
    ConstantVelocity,
    CoordinatedTurn,
    Singer,
)
from kalmanjax.models.sensors import AbstractSensor, Bearing, Pseudorange, Range, RangeBearing
from kalmanjax.models.simulation import Trajectory, simulate
from kalmanjax.models.student_t import StudentT
from kalmanjax.rules.base import AbstractRule, Linearisation, Residual
from kalmanjax.rules.cubature import Cubature, SimplexCubature
from kalmanjax.rules.gauss_hermite import GaussHermite
from kalmanjax.rules.points import AbstractPointRule, Points
from kalmanjax.rules.stochastic import StochasticCubature
from kalmanjax.rules.taylor import Taylor
from kalmanjax.rules.unscented import Unscented
from kalmanjax.status import RunFailedWarning, Status
from kalmanjax.updates.base import AbstractUpdate, Posterior, condition
from kalmanjax.updates.huber import Huber
from kalmanjax.updates.innovation import Innovation
from kalmanjax.updates.kalman import Kalman
from kalmanjax.updates.scale_mixture import ScaleMixture

__version__ = "0.1.0"

__all__ = [
    "AbstractDistribution",
    "AbstractFilter",
    "AbstractMotion",
    "AbstractPointRule",
    "AbstractRule",
    "AbstractSensor",
    "AbstractUpdate",
    "Bearing",
    "Belief",
    "Bound",
    "ConditionalBound",
    "ConstantAcceleration",
    "ConstantVelocity",
    "ContinuousLinear",
    "ContinuousNonlinear",
    "CoordinatedTurn",
    "Cubature",
    "DelayAugmentation",
    "DelayHypotheses",
    "Estimate",
    "Estimates",
    "Exponential",
    "GaussHermite",
    "Gaussian",
    "GaussianFilter",
    "Huber",
    "IgnoreDelay",
    "Independent",
    "Innovation",
    "Kalman",
    "Linearisation",
    "Measured",
    "Mixture",
    "Model",
    "NotABoundWarning",
    "ParticleFilter",
    "Points",
    "Posterior",
    "PrecisionWarning",
    "Pseudorange",
    "Range",
    "RangeBearing",
    "Report",
    "Residual",
    "Row",
    "Run",
    "RunFailedWarning",
    "ScaleMixture",
    "Scenario",
    "Score",
    "SimplexCubature",
    "Singer",
    "Stage",
    "State",
    "Status",
    "StochasticCubature",
    "StudentT",
    "StudentTFilter",
    "Summary",
    "Table",
    "Taylor",
    "Trajectory",
    "Unscented",
    "ckf",
    "condition",
    "conditional_mse",
    "contaminated",
    "cpcrlb",
    "ekf",
    "filter",
    "ghkf",
    "hhckf",
    "init",
    "monte_carlo",
    "pcrlb",
    "predict",
    "resample",
    "robust",
    "rstcf",
    "rstscf",
    "simulate",
    "step",
    "ukf",
]
