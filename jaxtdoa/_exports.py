"""The public names of `jaxtdoa`."""

from ._analysis.accuracy import Dop, Ellipse, cep, dop, error_ellipse
from ._analysis.calibration.calibrate import calibrate
from ._analysis.calibration.result import Calibration
from ._analysis.forward import crlb, jacobian, predict, simulate
from ._analysis.likelihood import log_likelihood
from ._analysis.placement.optimize import Placement, optimize_placement
from ._analysis.placement.projections import Box, Sphere, Terrain
from ._analysis.survey.result import StationSurvey
from ._analysis.survey.survey import survey
from ._problem.bistatic import BistaticRange, BistaticRangeRate
from ._problem.custom import Custom
from ._problem.doppler import doppler_to_range_rate
from ._problem.earth import SPEED_OF_LIGHT
from ._problem.geodesy import ecef_to_enu, ecef_to_geodetic, enu_rotation, enu_to_ecef, geodetic_to_ecef
from ._problem.kinds import (
    Altitude,
    Azimuth,
    Bearing,
    Elevation,
    Range,
    RangeDifference,
    RangeRate,
    RangeRateDifference,
    TimeDifference,
    TimeOfArrival,
)
from ._problem.losses import Cauchy, Huber, Nlos
from ._problem.model import Model
from ._problem.motion import Clock, ConstantAcceleration, ConstantVelocity, Motion, OrnsteinUhlenbeck
from ._problem.prior import Prior
from ._problem.state import State, Stations
from ._solver.fix import Covariance, Fix, Status
from ._solver.solve import solve
from ._track.result import Track
from ._track.track import track
from ._track.tracker import Tracker

__all__ = [
    "SPEED_OF_LIGHT",
    "Altitude",
    "Azimuth",
    "Bearing",
    "BistaticRange",
    "BistaticRangeRate",
    "Box",
    "Calibration",
    "Cauchy",
    "Clock",
    "ConstantAcceleration",
    "ConstantVelocity",
    "Covariance",
    "Custom",
    "Dop",
    "Elevation",
    "Ellipse",
    "Fix",
    "Huber",
    "Model",
    "Motion",
    "Nlos",
    "OrnsteinUhlenbeck",
    "Placement",
    "Prior",
    "Range",
    "RangeDifference",
    "RangeRate",
    "RangeRateDifference",
    "Sphere",
    "State",
    "StationSurvey",
    "Stations",
    "Status",
    "Terrain",
    "TimeDifference",
    "TimeOfArrival",
    "Track",
    "Tracker",
    "calibrate",
    "cep",
    "crlb",
    "dop",
    "doppler_to_range_rate",
    "ecef_to_enu",
    "ecef_to_geodetic",
    "enu_rotation",
    "enu_to_ecef",
    "error_ellipse",
    "geodetic_to_ecef",
    "jacobian",
    "log_likelihood",
    "optimize_placement",
    "predict",
    "simulate",
    "solve",
    "survey",
    "track",
]
