"""Correlations that fall with distance, in space or in time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..errors import InputError, InputTypeError, check_flag
from ..parameters import ModelParameter, Parameter, Values
from .component import Component
from .functions import BUILT_IN, INDEPENDENT, Covariance, correlation_function
from .pairs import STEP, MatchedPairs, Pairs
from .radial_parameters import Angle, AxisRatio, Range, Shape
from .sites import Extent, Sites
from .tables import extra_table_of, slope_table_of

CIRCLE = {"rotate": 0.0, "scale": 1.0}  # the ellipse of a correlation without anisotropy


def untilting(values: Values) -> Array:
    """The matrix that takes east and north to coordinates in which the ellipse of `values` is a circle."""
    cos = np.cos(values["rotate"])
    sin = np.sin(values["rotate"])
    return np.array([[cos, -sin / values["scale"]], [sin, cos / values["scale"]]])


@dataclass(frozen=True)
class Distance:
    """The scaled distance t between two rows, under some values of the parameters.

    Attributes
    ----------
    column
        The column along which it is measured, or None for the coordinates.
    values
        The range, with `extra`, `rotate` and `scale` where there are any.
    """

    function: Covariance
    column: str | None
    values: Values

    @property
    def extra(self) -> float:
        return self.values.get("extra", 0.0)

    @property
    def log_length(self) -> float:
        """The logarithm of the distance at which t = 1."""
        return np.log(self.values.get("range", 1.0)) / self.function.power(self.extra)

    def points(self, sites: Sites) -> Array:
        """Coordinates in which the Euclidean distance is t."""
        plain = sites.coordinates if self.column is None else sites.columns[self.column][..., None]
        points = plain * np.exp(-self.log_length)
        is_tilted = any(self.values.get(name, value) != value for name, value in CIRCLE.items())
        if is_tilted and points.shape[-1] > 1:
            points[..., :2] = points[..., :2] @ untilting(self.values)
        return points

    def correlation(self, pairs: Pairs) -> Array:
        assert isinstance(pairs, MatchedPairs)
        return pairs.curve(self.function, self.extra, self.points).values()

    def derivatives(self, pairs: Pairs, names: Sequence[str]) -> tuple[Array, list[Array]]:
        """The correlation and its derivatives. Each parameter but `extra` acts through log t alone."""
        assert isinstance(pairs, MatchedPairs)
        curve = pairs.curve(self.function, self.extra, self.points)
        correlation, in_log_t = curve.values_and_slopes()
        slopes = {}
        if "range" in names:
            slopes["range"] = in_log_t * self.rate("range")
        if "extra" in names:
            slopes["extra"] = curve.slopes_in_extra()
            if self._log_length_in_extra:
                slopes["extra"] -= in_log_t * self._log_length_in_extra
        if "rotate" in names or "scale" in names:
            mixed, across = pairs.direction_shares(self.points)
            slopes["rotate"] = in_log_t * mixed * self.rate("rotate")
            slopes["scale"] = in_log_t * across * self.rate("scale")
        return correlation, [slopes[name] for name in names]

    def rate(self, name: str) -> float:
        """The derivative of log t in `range`; or that in `rotate` or `scale`, over the pair's `direction_shares`."""
        if name == "range":
            return -1 / (self.values["range"] * self.function.power(self.extra))
        scale = self.values["scale"]
        return scale - 1 / scale if name == "rotate" else -1 / scale

    def table_in_extra(self) -> Array:
        """The table of the correlation's derivative in `extra`."""
        through_length = slope_table_of(self.function, self.extra) * self._log_length_in_extra
        return extra_table_of(self.function, self.extra) - through_length

    @property
    def _log_length_in_extra(self) -> float:
        """Its derivative, which is zero unless the range is a power of the length that depends on `extra`."""
        above, below = (self.function.power(self.extra + step) for step in (STEP, -STEP))
        return np.log(self.values["range"]) * (1 / above - 1 / below) / (2 * STEP)


class Radial(Component):
    """What `Spatial` and `Temporal` share: a correlation function of a scaled distance."""

    function: Covariance

    def _distance(self, values: Values) -> Distance:
        return Distance(self.function, self.columns[0] if self.columns else None, values)

    def _range_and_shape(self, extent: Extent) -> list[ModelParameter]:
        parameters: list[ModelParameter] = [Range("range", function=self.function, extent=extent)]
        if self.function.extra is not None:
            lower, start, upper = self.function.extra
            parameters.append(Shape("extra", lower, upper, (start,)))
        return parameters

    def correlation(self, pairs: Pairs, values: Values) -> Array:
        return self._distance(values).correlation(pairs)

    def derivatives(self, pairs: Pairs, values: Values, names: Sequence[str]) -> tuple[Array, list[Array]]:
        return self._distance(values).derivatives(pairs, names)

    def _shown(self, *leading: str, **switches: bool) -> str:
        """The call that makes this component, without the arguments that have their defaults."""
        is_built_in = self.function in BUILT_IN.values()
        function = repr(self.function.name) if is_built_in else f"Covariance({self.function.name!r}, ...)"
        options = {**switches, "by": self.by, "name": self.name}
        arguments = [*map(repr, leading), function, *[f"{key}={value!r}" for key, value in options.items() if value]]
        return f"{type(self).__name__}({', '.join(arguments)})"


def _check_text(argument: str, value: object, example: str) -> None:
    if not isinstance(value, str) or not value.strip():
        shown = repr(value) if isinstance(value, str | int | float | None) else f"a {type(value).__name__}"
        raise InputTypeError(f"{argument} is {shown}. Pass text, as in {example}.")


def check_labels(component: Component) -> None:
    """Refuse a `by` or a `name` that is not text."""
    if component.by is not None:
        _check_text("by", component.by, "by='income' for a column or by='log(income)' for an expression")
    if component.name is not None:
        _check_text("name", component.name, "name='local'")


@dataclass(frozen=True, repr=False, init=False)
class Spatial(Radial):
    """A correlation that falls with the distance between two sites.

    Its parameters are `range`, then `extra` if the function has a shape, and `rotate` and `scale` under anisotropy.

    Parameters
    ----------
    function
        The name of a correlation function, as `cov=` takes it, or your own `Covariance`.
    anisotropy
        Whether the correlation may reach further in one direction.
    by
        A column or an expression. The term is then that covariate times a slope that varies over space about zero, so
        put the covariate in the formula too, for the slope's mean.
    name
        What its term is called in a sum, in place of `c1`, `c2`, ….

    Examples
    --------
    >>> import spreg_tidy as st
    >>> from spreg_tidy.covariances import Spatial
    >>> sales = st.datasets.load("baltimore")
    >>> cov = Spatial("exponential") + Spatial("gaussian", by="log(SQFT)", name="size")
    >>> model = st.PointLM.from_formula("log(PRICE) ~ log(SQFT)", sales, cov, fixed={"size.range": 30})
    >>> model.fit().spcov.index.tolist()
    ['c1.de', 'c1.range', 'size.de', 'size.range', 'ie']
    """

    function: Covariance
    anisotropy: bool
    by: str | None
    name: str | None

    def __init__(
        self,
        function: str | Covariance = "exponential",
        anisotropy: bool = False,
        *,
        by: str | None = None,
        name: str | None = None,
    ) -> None:
        check_flag("anisotropy", anisotropy, "To set the ellipse, pass fixed={'rotate': ..., 'scale': ...}.")
        vars(self).update(function=correlation_function(function), anisotropy=bool(anisotropy), by=by, name=name)
        check_labels(self)

    def parameters(self, sites: Sites) -> Sequence[Parameter]:
        if self.function in INDEPENDENT:
            return []
        parameters = self._range_and_shape(sites.extent)
        if self.anisotropy:
            parameters += [Angle("rotate"), AxisRatio("scale")]
        return parameters

    def __repr__(self) -> str:
        return self._shown(anisotropy=self.anisotropy)


@dataclass(frozen=True, repr=False, init=False)
class Temporal(Radial):
    """A correlation that falls with the time between two rows.

    Its parameters are `time_range`, in the units of the column or in days for dates, and `time_extra` if the function
    has a shape.

    Parameters
    ----------
    time
        A column of numbers or dates, or an expression in columns. New data needs it too.
    function
        The name of a correlation function, as `cov=` takes it, or your own `Covariance`.
    by
        A column or an expression. The term is then that covariate times a slope that varies over time.
    name
        What its term is called in a sum, in place of `c1`, `c2`, ….

    Examples
    --------
    >>> from spreg_tidy.covariances import Spatial, Temporal
    >>> Spatial("matern") * Temporal("day")
    Spatial('matern') * Temporal('day', 'exponential')
    """

    time: str
    function: Covariance
    by: str | None
    name: str | None
    uses_coordinates = False

    def __init__(
        self, time: str, function: str | Covariance = "exponential", *, by: str | None = None, name: str | None = None
    ) -> None:
        _check_text("Temporal's time", time, "Temporal('day'), which names a column of the data")
        vars(self).update(time=time, function=correlation_function(function), by=by, name=name)
        check_labels(self)
        if self.function in INDEPENDENT:
            raise InputError(
                f"Temporal({time!r}, {self.function.name!r}) would correlate nothing. For times that are independent "
                f"of each other, pass partition={time!r}; for an effect of each, pass random={time!r}."
            )

    @property
    def columns(self) -> Sequence[str]:
        """The time."""
        return (self.time,)

    def parameters(self, sites: Sites) -> Sequence[Parameter]:
        return self._range_and_shape(sites.column_extents[self.time])

    def __repr__(self) -> str:
        return self._shown(self.time)
