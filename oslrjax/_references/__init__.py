"""The kinds of reference that are not fitted to rows here, each in one file, and loading a fit."""

from .argument import ReferenceLike, as_reference
from .loading import load, restore_fit
from .matched_population import Population, population
from .nelson_aalen_curve import NelsonAalen, nelson_aalen
from .published_curve import PublishedCurve, make_published_curve
from .published_figure import PublishedFigure, published_summary
from .published_model import published
