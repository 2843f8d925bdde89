"""A family's trace read as SymPy expressions, and differentiated again by SymPy.

The function is read as it was written, so this is also a second derivation of what JAX computes.
This module imports SymPy, and is itself imported only when formulas are asked for.
"""

import functools
import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
import sympy as sp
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
from .._symbolic import Atom, Equation, Trace, find_composites, rearrange, walk
from .declaration import Declaration
from .integration import FromHazard, Integrated

# Gives a NumPy array of SymPy expressions. It is called only if needed, so that the steps inside a
# composite function are never read.
LazyArray: TypeAlias = Callable[[], np.ndarray]

_TIME = sp.Symbol("t", positive=True)


@dataclass(frozen=True, repr=False, eq=False)
class Formulas:
    """SymPy expressions in the symbol `t` and the parameters' `symbols`. It prints as LaTeX.

    `gradient` has the derivative of Λ in each estimated parameter, by name. What has no closed form
    is None, and `notes` says so. That applies to a Λ that is integrated numerically, to a function
    with a loop, and to the derivative of an incomplete gamma or beta function in its shape.
    """

    t: sp.Symbol
    symbols: Mapping[str, sp.Symbol]
    cumulative_hazard: sp.Expr | None
    hazard: sp.Expr | None
    gradient: Mapping[str, sp.Expr | None]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        block = self._latex_block()
        comments = [f"% {note}" for note in self.notes]
        return "\n".join([block, *comments] if block else comments)

    def _repr_markdown_(self) -> str:
        block = self._latex_block()
        return "\n\n".join([f"$${block}$$", *self.notes] if block else self.notes)

    def _latex_block(self) -> str:
        # Upright, or a name of several letters would read as their product.
        upright = {
            symbol: rf"\mathrm{{{sp.latex(symbol)}}}"
            for symbol in self.symbols.values()
            if "\\" not in sp.latex(symbol) and len(symbol.name.partition("_")[0]) > 1
        }
        latex = functools.partial(sp.latex, symbol_names=upright, mul_symbol=r"\,")
        sides = {r"\Lambda(t)": self.cumulative_hazard, r"\lambda(t)": self.hazard}
        for name, slope in self.gradient.items():
            sides[rf"\frac{{\partial \Lambda}}{{\partial {latex(self.symbols[name])}}}"] = slope
        lines = [f"{left} &= {latex(right)}" for left, right in sides.items() if right is not None]
        if not lines:
            return ""
        return "\n".join(["\\begin{aligned}", " \\\\\n".join(lines), "\\end{aligned}"])


@in_float64
def derive_formulas(declaration: Declaration, fixed: Mapping[str, np.ndarray]) -> Formulas:
    """The formulas of a family, with its fixed parameters as numbers."""
    inputs, symbols, estimated = [np.array(_TIME, object)], {}, []
    for parameter in declaration.parameters:
        if parameter.name in fixed:
            inputs.append(_map_elements(_number, np.asarray(fixed[parameter.name])))
            continue
        sign = {"positive": True} if parameter.domain.low >= 0 else {"real": True}
        for label in parameter.labels:
            symbols[label] = sp.Symbol(label.replace("[", "_").strip("]"), **sign)
        elements = [symbols[label] for label in parameter.labels]
        inputs.append(np.array(elements, object).reshape(parameter.shape))
        if not parameter.setting:
            estimated += parameter.labels

    function = declaration.integrand if isinstance(declaration, Integrated) else declaration
    cumulative = hazard = None
    gradient, notes = dict.fromkeys(estimated), []
    try:
        expression = _read_trace(function.trace(), inputs)
    except _NoFormula as step:
        notes.append(f"{declaration.name} has no closed form here, as it uses {step}.")
    else:
        if isinstance(declaration, Integrated):
            hazard = expression if isinstance(declaration, FromHazard) else None
            notes.append(
                f"The {declaration.given} is integrated numerically, so its integral has no closed "
                "form here."
            )
        else:
            cumulative, hazard = expression, _shorten(expression.diff(_TIME))
            gradient = {name: _shorten(expression.diff(symbols[name])) for name in estimated}
            slopes = {"t": hazard} | gradient
            if missing := [name for name, slope in slopes.items() if slope is None]:
                notes.append(f"The derivative in {', '.join(missing)} has no closed form.")
    return Formulas(
        t=_TIME,
        symbols=MappingProxyType(symbols),
        cumulative_hazard=cumulative,
        hazard=hazard,
        gradient=MappingProxyType(gradient),
        notes=tuple(notes),
    )


class _NoFormula(Exception):
    """Its argument names the step that has none."""


def _normal_cdf(z: sp.Expr) -> sp.Expr:
    return sp.erfc(-z / sp.sqrt(2)) / 2


def _gamma_cdf(a: sp.Expr, x: sp.Expr) -> sp.Expr:
    return sp.lowergamma(a, x) / sp.gamma(a)


def _gamma_survival(a: sp.Expr, x: sp.Expr) -> sp.Expr:
    return sp.uppergamma(a, x) / sp.gamma(a)


def _beta_cdf(a: sp.Expr, b: sp.Expr, x: sp.Expr) -> sp.Expr:
    return sp.betainc_regularized(a, b, 0, x)


def _log_beta(a: sp.Expr, b: sp.Expr) -> sp.Expr:
    return sp.loggamma(a) + sp.loggamma(b) - sp.loggamma(a + b)


def _gengamma_log_survival(w: sp.Expr, Q: sp.Expr) -> sp.Expr:
    shape, position = Q**-2, sp.exp(Q * w) / Q**2
    return sp.Piecewise(
        (sp.log(_gamma_survival(shape, position)), Q > 0),
        (sp.log(_gamma_cdf(shape, position)), Q < 0),
        (sp.log(_normal_cdf(-w)), True),
    )


def _genf_log_survival(w: sp.Expr, Q: sp.Expr, P: sp.Expr) -> sp.Expr:
    delta = sp.sqrt(Q**2 + 2 * P)
    first, second = 2 / (delta * (delta + Q)), 2 / (delta * (delta - Q))
    return sp.log(_beta_cdf(second, first, second / (second + first * sp.exp(delta * w))))


def _mixture(log_p: sp.Expr, log_q: sp.Expr, first: sp.Expr, second: sp.Expr) -> sp.Expr:
    return -sp.log(sp.exp(log_p) * sp.exp(-first) + sp.exp(log_q) * sp.exp(-second))


def _select(which: sp.Expr, if_false: sp.Expr, if_true: sp.Expr) -> sp.Expr:
    return sp.Piecewise((if_true, sp.Ne(which, 0) if which.is_real else which), (if_false, True))


# Functions that are recognised whole, since their steps would make an unreadable formula.
_COMPOSITES: dict[Callable, Callable[..., sp.Expr]] = {
    jax_special.ndtr: _normal_cdf,
    jax_special.log_ndtr: lambda z: sp.log(_normal_cdf(z)),
    jax_special.betaln: _log_beta,
    betaln: _log_beta,
    jax_special.exp1: lambda x: sp.expint(1, x),
    jnp.logaddexp: lambda x, y: sp.log(sp.exp(x) + sp.exp(y)),
    log_gammainc: lambda a, x: sp.log(_gamma_cdf(a, x)),
    log_gammaincc: lambda a, x: sp.log(_gamma_survival(a, x)),
    log_betainc: lambda a, b, x: sp.log(_beta_cdf(a, b, x)),
    log_betaincc: lambda a, b, x: sp.log(1 - _beta_cdf(a, b, x)),
    expm1_ratio: lambda a, t: (sp.exp(a * t) - 1) / a,
    log1p_ratio: lambda a, t: sp.log(1 + a * t) / a,
    gengamma_log_survival: _gengamma_log_survival,
    genf_log_survival: _genf_log_survival,
    mixture_cumulative_hazard: _mixture,
}
_SAME_NAME = """
    exp log sqrt cbrt sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf erfc
    sign floor digamma
"""
_CAPITALISED = "lt le gt ge eq ne and or not min max"
_ELEMENTWISE: dict[str, Callable[..., sp.Expr]] = {
    **{name: getattr(sp, name) for name in _SAME_NAME.split()},
    **{name: getattr(sp, name.title()) for name in _CAPITALISED.split()},
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow", "abs")},
    "div": operator.truediv,
    "square": lambda x: x**2,
    "rsqrt": lambda x: 1 / sp.sqrt(x),
    "expm1": lambda x: sp.exp(x) - 1,
    "log1p": lambda x: sp.log(1 + x),
    "logistic": lambda x: 1 / (1 + sp.exp(-x)),
    "lgamma": sp.loggamma,
    "igamma": _gamma_cdf,
    "igammac": _gamma_survival,
    "regularized_incomplete_beta": _beta_cdf,
    "select_n": _select,
}


def _number(value: float) -> sp.Expr:
    """A float as the decimal, fraction or multiple of a usual constant that it stands for."""
    if isinstance(value, bool | int) or not math.isfinite(value):
        return sp.sympify(value)
    for unit in (sp.S.One, sp.pi, 1 / sp.pi, sp.sqrt(2), sp.sqrt(2 / sp.pi), sp.log(2)):
        multiple = sp.Rational(value / float(unit)).limit_denominator(100)
        if math.isclose(float(multiple * unit), value, rel_tol=1e-15):
            return multiple * unit
    return sp.Float(repr(value))


def _map_elements(function: Callable[..., sp.Expr], *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def _read_trace(trace: Trace, inputs: list[np.ndarray]) -> sp.Expr:
    """The result of a flat trace, from arrays of symbols and numbers."""
    counts = {function: rule.__code__.co_argcount for function, rule in _COMPOSITES.items()}
    composites = find_composites(trace, counts)

    def apply(
        equation: Equation, args: list[LazyArray], read: Callable[[Atom], LazyArray]
    ) -> list[LazyArray]:
        def evaluate(variable: Atom) -> np.ndarray:
            if composite := composites.get(variable):
                arguments = [read(atom)() for atom in composite.arguments]
                return _map_elements(_COMPOSITES[composite.function], *arguments)
            return _read_equation(equation, args)

        return [functools.cache(functools.partial(evaluate, out)) for out in equation.outvars]

    def from_constant(array: np.ndarray) -> LazyArray:
        return functools.partial(_map_elements, _number, array)

    lazy_inputs: list[LazyArray] = [array.copy for array in inputs]
    (result,) = walk(trace, lazy_inputs, from_constant, apply)
    return result()[()]


def _read_equation(equation: Equation, args: list[LazyArray]) -> np.ndarray:
    name, params = equation.primitive.name, equation.params
    if name in ("scan", "while") or (name == "select_n" and len(args) != 3):
        raise _NoFormula("a loop or a switch")
    values = [arg() for arg in args]
    if name in _ELEMENTWISE:
        return _map_elements(_ELEMENTWISE[name], *values)
    if name == "integer_pow":
        return _map_elements(lambda base: base ** params["y"], *values)
    if name == "convert_element_type" and equation.invars[0].aval.dtype == bool:
        return _map_elements(lambda holds: sp.Piecewise((1, holds), (0, True)), *values)
    if name == "convert_element_type" and params["new_dtype"].kind == "f":
        return values[0]
    if name in ("reduce_sum", "reduce_prod"):
        reduce = getattr(np, name.removeprefix("reduce_"))
        return np.asarray(reduce(values[0], axis=params["axes"]), object)
    if name == "concatenate":
        return np.concatenate(values, params["dimension"])
    if name == "cumsum" and not params["reverse"]:
        return np.cumsum(values[0], params["axis"])
    if name == "dot_general":
        contracted_axes, batch_axes = params["dimension_numbers"]
        if not any(batch_axes):
            return np.asarray(np.tensordot(values[0], values[1], contracted_axes), object)
    if len(values) == 1 and (moved := rearrange(equation, values[0])) is not None:
        return np.asarray(moved, object)
    raise _NoFormula(f"JAX's {name}")


def _left_continuous_step(gap: sp.Expr, *_: sp.Expr) -> sp.Expr:
    """A step that takes, on its breakpoint, the value that it had just before."""
    return sp.Piecewise((1, gap >= 0 if gap.diff(_TIME).is_negative else gap > 0), (0, True))


def _shorten(derivative: sp.Expr) -> sp.Expr | None:
    """The shortest of a few quick forms, or None if it has no closed form.

    SymPy's `simplify` can take minutes.
    """
    if derivative.has(sp.Derivative, sp.meijerg, sp.Subs):
        return None
    # SymPy writes a step as θ, which a statistician would take for the parameters.
    derivative = derivative.replace(sp.Heaviside, _left_continuous_step)
    gathered = sp.powsimp(sp.factor_terms(derivative))
    return min(derivative, gathered, key=sp.count_ops)
