"""A family's trace read as SymPy expressions, and differentiated again by SymPy."""

import functools
import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax.extend.core import JaxprEqn
from jax.scipy import special as jax_special

from .._runtime import in_float64
from .._special import (
    betaln,
    expm1_ratio,
    genf_log_survival,
    gengamma_log_survival,
    log1p_ratio,
    log_betainc,
    log_betaincc,
    log_gammainc,
    log_gammaincc,
    mixture_cumulative_hazard,
)
from .._symbolic import rearranged, recognised, walk
from .declaration import Declaration

_TIME = sp.Symbol("t", positive=True)


@dataclass(frozen=True, repr=False, eq=False)
class Formulas:
    """SymPy expressions in the symbol `t` and the parameters' `symbols`. It prints as LaTeX.

    `gradient` has the derivative of Λ in each estimated parameter, by name. What has no closed form
    is None, and `notes` says so.
    """

    t: Any
    symbols: Mapping[str, Any]
    cumulative_hazard: Any
    hazard: Any
    gradient: Mapping[str, Any]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        # Upright, or a name of several letters would read as their product.
        words = {
            x: rf"\mathrm{{{sp.latex(x)}}}"
            for x in self.symbols.values()
            if "\\" not in sp.latex(x) and len(x.name.partition("_")[0]) > 1
        }
        latex = functools.partial(sp.latex, symbol_names=words, mul_symbol=r"\,")
        lines = [(r"\Lambda(t)", self.cumulative_hazard), (r"\lambda(t)", self.hazard)]
        for name, slope in self.gradient.items():
            lines.append(
                (rf"\frac{{\partial \Lambda}}{{\partial {latex(self.symbols[name])}}}", slope)
            )
        shown = [f"{left} &= {latex(right)}" for left, right in lines if right is not None]
        block = ["\\begin{aligned}", " \\\\\n".join(shown), "\\end{aligned}"] if shown else []
        return "\n".join([*block, *(f"% {note}" for note in self.notes)])

    def _repr_markdown_(self) -> str:
        block = repr(self).partition("% ")[0]
        return "\n\n".join([f"$${block}$$" * bool(block), *self.notes])


class _NoFormula(Exception):
    """Its argument names the step that has none."""


def _normal(z: Any) -> Any:
    return sp.erfc(-z / sp.sqrt(2)) / 2


def _lower(a: Any, x: Any) -> Any:
    return sp.lowergamma(a, x) / sp.gamma(a)


def _upper(a: Any, x: Any) -> Any:
    return sp.uppergamma(a, x) / sp.gamma(a)


def _beta(a: Any, b: Any, x: Any) -> Any:
    return sp.betainc_regularized(a, b, 0, x)


def _gengamma(w: Any, Q: Any) -> Any:
    tails = (own(Q**-2, sp.exp(Q * w) / Q**2) for own in (_upper, _lower))
    cases = zip((*tails, _normal(-w)), (Q > 0, Q < 0, True), strict=True)
    return sp.Piecewise(*((sp.log(tail), condition) for tail, condition in cases))


def _genf(w: Any, Q: Any, P: Any) -> Any:
    delta = sp.sqrt(Q**2 + 2 * P)
    first, second = 2 / (delta * (delta + Q)), 2 / (delta * (delta - Q))
    return sp.log(_beta(second, first, second / (second + first * sp.exp(delta * w))))


_COMPOSITES: dict[Any, Callable[..., Any]] = {
    jax_special.ndtr: lambda z: _normal(z),
    jax_special.log_ndtr: lambda z: sp.log(_normal(z)),
    jax_special.betaln: lambda a, b: sp.loggamma(a) + sp.loggamma(b) - sp.loggamma(a + b),
    betaln: lambda a, b: sp.loggamma(a) + sp.loggamma(b) - sp.loggamma(a + b),
    jax_special.exp1: lambda x: sp.expint(1, x),
    jnp.logaddexp: lambda x, y: sp.log(sp.exp(x) + sp.exp(y)),
    log_gammainc: lambda a, x: sp.log(_lower(a, x)),
    log_gammaincc: lambda a, x: sp.log(_upper(a, x)),
    log_betainc: lambda a, b, x: sp.log(_beta(a, b, x)),
    log_betaincc: lambda a, b, x: sp.log(1 - _beta(a, b, x)),
    expm1_ratio: lambda a, t: (sp.exp(a * t) - 1) / a,
    log1p_ratio: lambda a, t: sp.log(1 + a * t) / a,
    gengamma_log_survival: lambda w, Q: _gengamma(w, Q),
    genf_log_survival: lambda w, Q, P: _genf(w, Q, P),
    mixture_cumulative_hazard: lambda p, q, x, y: (
        -sp.log(sp.exp(p) * sp.exp(-x) + sp.exp(q) * sp.exp(-y))
    ),
}
_SAME_NAME = "exp log sqrt cbrt sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf erfc sign floor digamma"  # noqa: E501
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(sp, name) for name in _SAME_NAME.split()},
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow", "abs")},
    **{name: getattr(sp, name.title()) for name in ("lt", "le", "gt", "ge", "eq", "ne")},
    **{name: getattr(sp, name.title()) for name in ("and", "or", "not", "min", "max")},
    "div": operator.truediv,
    "square": lambda x: x**2,
    "rsqrt": lambda x: 1 / sp.sqrt(x),
    "expm1": lambda x: sp.exp(x) - 1,
    "log1p": lambda x: sp.log(1 + x),
    "logistic": lambda x: 1 / (1 + sp.exp(-x)),
    "lgamma": sp.loggamma,
    "igamma": _lower,
    "igammac": _upper,
    "regularized_incomplete_beta": _beta,
    "select_n": lambda which, no, yes: sp.Piecewise(
        (yes, sp.Ne(which, 0) if which.is_real else which), (no, True)
    ),
}


def _number(x: Any) -> Any:
    """A float as the decimal, fraction or multiple of a usual constant that it stands for."""
    if isinstance(x, bool | int) or not math.isfinite(x):
        return sp.sympify(x)
    for unit in (sp.S.One, sp.pi, 1 / sp.pi, sp.sqrt(2), sp.sqrt(2 / sp.pi), sp.log(2)):
        share = sp.Rational(x / float(unit)).limit_denominator(100)
        if math.isclose(float(share * unit), x, rel_tol=1e-15):
            return share * unit
    return sp.Float(repr(x))


def _each(function: Callable[..., Any], *arrays: Any) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def _expression(declaration: Declaration, inputs: list[np.ndarray]) -> Any:
    trace = declaration.trace()
    arity = {function: rule.__code__.co_argcount for function, rule in _COMPOSITES.items()}
    composites = recognised(trace, arity)

    # Each value is a function, so that the steps inside a recognised one are never asked for.
    def apply(equation: JaxprEqn, args: list[Any], read: Callable[[Any], Any]) -> list[Any]:
        def value(variable: Any) -> np.ndarray:
            if variable in composites:
                function, atoms = composites[variable]
                return _each(_COMPOSITES[function], *(read(atom)() for atom in atoms))
            return _step(equation, variable, args)

        return [functools.cache(functools.partial(value, own)) for own in equation.outvars]

    def captured(array: np.ndarray) -> Any:
        return lambda: _each(_number, array)

    return walk(trace, [lambda x=x: x for x in inputs], captured, apply)[0]()[()]


def _step(equation: JaxprEqn, variable: Any, args: list[Any]) -> np.ndarray:
    name, params = equation.primitive.name, equation.params
    if name in ("scan", "while") or (name == "select_n" and len(args) != 3):
        raise _NoFormula("a loop or a switch")
    values = [arg() for arg in args]
    if name in _ELEMENTWISE:
        return _each(_ELEMENTWISE[name], *values)
    if name == "integer_pow":
        return _each(lambda x: x ** params["y"], *values)
    if name == "convert_element_type" and equation.invars[0].aval.dtype == bool:
        return _each(lambda x: sp.Piecewise((1, x), (0, True)), *values)
    if name == "convert_element_type" and variable.aval.dtype.kind == "f":
        return values[0]
    if name in ("reduce_sum", "reduce_prod"):
        return np.asarray(getattr(np, name[7:])(values[0], axis=params["axes"]), object)
    if name == "concatenate":
        return np.concatenate(values, params["dimension"])
    if name == "cumsum" and not params["reverse"]:
        return np.cumsum(values[0], params["axis"])
    if name == "dot_general" and not any(params["dimension_numbers"][1]):
        return np.asarray(
            np.tensordot(values[0], values[1], params["dimension_numbers"][0]), object
        )
    if len(values) == 1 and (moved := rearranged(equation, values[0])) is not None:
        return np.asarray(moved, object)
    raise _NoFormula(f"JAX's {name}")


def _as_just_before(x: Any, *_: Any) -> Any:
    """A step that takes, on its cut, the value it had just before."""
    return sp.Piecewise((1, x >= 0 if x.diff(_TIME).is_negative else x > 0), (0, True))


def _tidy(expression: Any) -> Any:
    """The shortest of a few quick forms. SymPy's `simplify` can take minutes."""
    if expression.has(sp.Derivative, sp.meijerg, sp.Subs):
        return None
    # SymPy writes a step as θ, which a statistician would take for the parameters.
    expression = expression.replace(sp.Heaviside, _as_just_before)
    gathered = sp.powsimp(sp.factor_terms(expression))
    return min(expression, gathered, key=sp.count_ops)


@in_float64
def formulas(declaration: Declaration, fixed: Mapping[str, Any]) -> Formulas:
    t, inputs = _TIME, []
    symbols: dict[str, Any] = {}
    for p in declaration.parameters:
        sign = {"positive": True} if p.domain.low >= 0 else {"real": True}
        own = [sp.Symbol(label.replace("[", "_").strip("]"), **sign) for label in p.labels]
        if p.name in fixed:
            inputs.append(_each(_number, np.asarray(fixed[p.name])))
        else:
            symbols |= dict(zip(p.labels, own, strict=True))
            inputs.append(np.array(own, object).reshape(p.shape))
    free = [
        x for p in declaration.parameters if p.name not in fixed and not p.setting for x in p.labels
    ]
    rate = getattr(declaration, "rate", None)
    cumulative = hazard = None
    gradient, notes = dict.fromkeys(free), []
    try:
        written = _expression(rate or declaration, [np.array(t, object), *inputs])
    except _NoFormula as step:
        notes.append(f"{declaration.name} has no closed form here, as it uses {step}.")
    else:
        if rate:
            hazard = written
            notes.append(
                "The hazard is integrated numerically, so its integral has no closed form here."
            )
        else:
            cumulative, hazard = written, _tidy(written.diff(t))
            gradient = {name: _tidy(written.diff(symbols[name])) for name in free}
            found = {"t": hazard} | gradient
            if missing := [name for name, slope in found.items() if slope is None]:
                notes.append(f"The derivative in {', '.join(missing)} has no closed form.")
    frozen = MappingProxyType(symbols), cumulative, hazard, MappingProxyType(gradient)
    return Formulas(t, *frozen, tuple(notes))
