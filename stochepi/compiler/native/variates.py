"""Binomial and Poisson variates in SIMD lanes. `engines.shared.array_samplers` drives these functions.

Small means are drawn by inversion, and the others by transformed rejection with the constants of W. Hörmann,
"The generation of binomial random variates" (BTRS) and "The transformed rejection method for generating
Poisson random variables" (PTRS), both 1993. A lane's result never depends on its neighbours.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

from stochepi.compiler.native import elementary
from stochepi.compiler.native.ir import FLOAT, INT, Function, Module, Value
from stochepi.compiler.native.structs import DRAW_LANES

# Below this, inversion is the quicker. Rejection is valid from 10 on.
SMALL_MEAN = 30.0
# No inversion needs so many terms. The limit ensures that a NaN cannot hang one.
_MOST_TERMS = 200
_ATTRIBUTES = '"min-legal-vector-width"="512" "prefer-vector-width"="512"'
# z times the remainder of Stirling's formula for (z - 1)!, in powers of 1 / z^2. The usual series diverges,
# so this interpolates z = 1, 2, 3, 4, 6, 11 and infinity. The remainder is within 2e-12 at every whole z.
_STIRLING = (
    1 / 12,
    -0.00277777729025819,
    0.0007935578854772004,
    -0.0005903514275923175,
    0.000738942597128164,
    -0.0008877639878514505,
    0.0004515256850905183,
)


def _stirling_remainder(inverse: Value) -> Value:
    return inverse * elementary.polynomial(inverse * inverse, _STIRLING)


class _Law(ABC):
    """The distributions of one vector of draws."""

    mean: Value

    @abstractmethod
    def recurrence(self) -> tuple[Value, Value, Value]:
        """P(0), and a and b such that P(k) = (a / k + b) P(k - 1)."""

    @abstractmethod
    def candidate(self, u: Value, v: Value) -> tuple[Value, Value]:
        """For u in (-1/2, 1/2) and v in (0, 1): a count, and whether it is accepted at a glance."""

    @abstractmethod
    def judged(self, u: Value, v: Value) -> tuple[Value, Value]:
        """The same count, and whether it is accepted."""

    def finished(self, count: Value) -> Value:
        return count


class _Binomial(_Law):
    def __init__(self, n: Value, chance: Value) -> None:
        self.n, self.is_flipped = n, n.function.lift(0.5) < chance
        self.p = self.is_flipped.choose(-chance + 1, chance)
        self.q, self.mean = -self.p + 1, n * self.p

    def recurrence(self) -> tuple[Value, Value, Value]:
        odds = self.p / self.q
        log_q = elementary.log_of_ratio(self.q, self.q.function.lift(1), -self.p)
        return elementary.exp_of_small(self.n * log_q), (self.n + 1) * odds, -odds

    def _hat(self, u: Value) -> tuple[Value, Value, Value, Value, Value]:
        sd, edge = (self.mean * self.q).call("sqrt"), -u.call("fabs") + 0.5
        b = sd.call("fmuladd", 2.53, 1.15)
        a = b.call("fmuladd", 0.0248, self.p.call("fmuladd", 0.01, -0.0873))
        count = ((a + a) / edge + b).call("fmuladd", u, self.mean + 0.5).call("floor")
        return count, a, b, edge, sd

    def candidate(self, u: Value, v: Value) -> tuple[Value, Value]:
        count, _, b, edge, _ = self._hat(u)
        return count, (edge >= 0.07) & ((-v + 0.92) * b >= 4.2)

    def judged(self, u: Value, v: Value) -> tuple[Value, Value]:
        count, a, b, edge, sd = self._hat(u)
        function, mode, square = u.function, (self.mean + self.p).call("floor"), edge * edge
        height = elementary.log_of_ratio(
            v * b.call("fmuladd", 2.83, 5.1) * sd * square, b * b.call("fmuladd", square, a)
        )
        is_possible = (count >= 0) & (count <= self.n)
        estimate, error = self._squeeze(count, mode)
        is_close = is_possible & ~(error < (height - estimate).call("fabs"))
        _branch_on_any(function, is_close, "close", "settled")
        ratio = is_close.choose(self._log_ratio(count, mode), estimate)
        function.write("br label %settled", "settled:")
        return count, is_possible & (height <= _merge(function, entry=estimate, close=ratio))

    def _squeeze(self, count: Value, mode: Value) -> tuple[Value, Value]:
        """An estimate of `_log_ratio`, and a bound on its error.

        The ratio is a product of d factors (n + 1 - j) p / (j q). Their logarithms are expanded about the
        middle j, where odd powers cancel. The fourth powers of the offsets add up to less than |d|^5 / 80.
        """
        d, middle = count - mode, (count + mode + 1) * 0.5
        rest = self.n - middle + 1
        inverse, square = d.function.lift(1) / (middle * rest), d * d
        near, far = (inverse * rest) * (inverse * rest), (inverse * middle) * (inverse * middle)
        log = elementary.log_of_ratio(rest * self.p, middle * self.q)
        estimate = d * ((square - 1) * (near - far)).call("fmuladd", 1 / 24, log)
        # Up to a reach of 2, the higher powers add less than the fourth. 1e-5 is far more than rounding.
        reach = square * (near + far)
        error = (reach * reach * d.call("fabs")).call("fmuladd", 1 / 160, 1e-5)
        return estimate, (reach <= 2).choose(error, math.inf)

    def _log_ratio(self, count: Value, mode: Value) -> Value:
        """log(P(count) / P(mode))."""
        n, log = self.n, elementary.log_of_ratio
        # Each factorial j! is Stirling's formula at j + 1. Grouped so, nothing cancels however large n is.
        z, w, mode_z, mode_w = count + 1, n - count + 1, mode + 1, n - mode + 1
        ratio = (mode + 0.5) * log(mode_z, z) + (mode_w - 0.5) * log(mode_w, w)
        ratio += (count - mode) * log(w * self.p, z * self.q)
        own, at_mode = z * w, mode_z * mode_w
        inverse = n.function.lift(1) / (own * at_mode)
        own, at_mode = inverse * at_mode, inverse * own
        ratio += _stirling_remainder(at_mode * mode_w) + _stirling_remainder(at_mode * mode_z)
        return ratio - (_stirling_remainder(own * w) + _stirling_remainder(own * z))

    def finished(self, count: Value) -> Value:
        return self.is_flipped.choose(self.n - count, count)


class _Poisson(_Law):
    def __init__(self, mean: Value) -> None:
        self.mean = mean

    def recurrence(self) -> tuple[Value, Value, Value]:
        return elementary.exp_of_small(-self.mean), self.mean, self.mean.function.lift(0)

    def _hat(self, u: Value) -> tuple[Value, Value, Value, Value]:
        b, edge = self.mean.call("sqrt").call("fmuladd", 2.53, 0.931), -u.call("fabs") + 0.5
        a = b.call("fmuladd", 0.02483, -0.059)
        return ((a + a) / edge + b).call("fmuladd", u, self.mean + 0.43).call("floor"), a, b, edge

    def candidate(self, u: Value, v: Value) -> tuple[Value, Value]:
        count, _, b, edge = self._hat(u)
        return count, (edge >= 0.07) & ((-v + 0.9277) * (b - 2) >= 3.6224)

    def judged(self, u: Value, v: Value) -> tuple[Value, Value]:
        count, a, b, edge = self._hat(u)
        z, square, log = count + 1, edge * edge, elementary.log_of_ratio
        chance = count * log(self.mean, z) + (z - self.mean) - _stirling_remainder(z.function.lift(1) / z)
        height = v * (b - 3.4).call("fmuladd", 1.1239, 1.1328) * square * (z * math.tau).call("sqrt")
        return count, (count >= 0) & (log(height, (b - 3.4) * b.call("fmuladd", square, a)) <= chance)


def define_variates(module: Module) -> None:
    laws: dict[str, Callable[[Function], _Law]] = {
        "binomials": lambda function: _Binomial(function.load("n", 0), function.load("p", 0)),
        "poissons": lambda function: _Poisson(function.load("p", 0)),
    }
    _define_uniforms(module)
    arguments = "ptr %n, ptr %p, ptr %u, ptr %v, ptr %out"
    for name, law in laws.items():
        function = module.define(INT, f"try_{name}", f"{arguments}, i64 %wanted", DRAW_LANES, _ATTRIBUTES)
        _define_first_try(function, law(function))
        function = module.define(INT, f"judge_{name}", arguments, DRAW_LANES, _ATTRIBUTES)
        _define_judgement(function, law(function))
    function = module.define("void", "leaving_chances", "ptr %flows, ptr %people", DRAW_LANES, _ATTRIBUTES)
    flows, people = function.load("flows", 0), function.load("people", 0)
    is_exposed = (function.lift(0) < flows) & (function.lift(0) < people)
    function.store("flows", 0, is_exposed.choose(elementary.one_minus_exp(flows / people), 0))
    function.finish()


def _define_uniforms(module: Module) -> None:
    """A pass of its own, since the processor overlaps short chains of instructions better than long ones."""
    arguments = "ptr %n, ptr %p, ptr %labels, i64 %word, ptr %u, ptr %v"
    function = module.define("void", "draw_uniforms", arguments, DRAW_LANES, _ATTRIBUTES)
    _branch_on_any(function, (function.load("n", 0) > 0) & (function.load("p", 0) > 0), "drawing", "done")
    u, v = elementary.philox_uniforms(function.load("labels", 0, INT), function.spread("%word", INT))
    function.store("u", 0, u)
    function.store("v", 0, v)
    function.write("br label %done", "done:")
    function.finish()


def _branch_on_any(function: Function, flags: Value, then: str, otherwise: str) -> None:
    some = function.raw(f"icmp ne i64 {function.bits(flags)}, 0")
    function.write(f"br i1 {some}, label %{then}, label %{otherwise}", f"{then}:")


def _merge(function: Function, **by_block: Value) -> Value:
    kind = next(iter(by_block.values())).kind
    sources = ", ".join(f"[{value.name}, %{block}]" for block, value in by_block.items())
    return function.emit(kind, f"phi {function.type(kind)} {sources}")


def _define_first_try(function: Function, law: _Law) -> None:
    """Fills the lanes of %wanted, and returns those in which the candidate has yet to be judged."""
    zero, wanted = function.lift(0), function.flags("%wanted")
    is_drawn = wanted & (zero < law.mean)
    is_small = is_drawn & (law.mean < SMALL_MEAN)
    is_large, none = is_drawn & ~is_small, is_small & ~is_small
    _branch_on_any(function, is_drawn, "drawing", "done")
    u = function.load("u", 0)
    # The chance of 0 is at least 1 - mean, which settles most draws of a rare transition.
    is_small &= function.lift(1 - 1e-15) <= u + law.mean
    _branch_on_any(function, is_small, "inversion", "inverted")
    small = _invert(function, law, u, is_small)
    function.write("inverted:")
    small = _merge(function, drawing=zero, terms=small)
    _branch_on_any(function, is_large, "rejection", "done")
    large, is_accepted = law.candidate(u - 0.5, function.load("v", 0))
    either, is_open = is_large.choose(large, small), is_large & ~is_accepted
    function.write("br label %done", "done:")
    count = _merge(function, entry=zero, inverted=small, rejection=either)
    is_open = _merge(function, entry=none, inverted=none, rejection=is_open)
    count, open_bits = law.finished(count), function.bits(is_open)
    # A masked store is slow on some processors, so only the last vector of an array has one.
    is_full = function.raw(f"icmp eq i64 %wanted, {2**DRAW_LANES - 1}")
    function.write(f"br i1 {is_full}, label %full, label %last", "full:")
    function.store("out", 0, count)
    function.write(f"ret i64 {open_bits}", "last:")
    function.store("out", 0, wanted.choose(count, function.load("out", 0)))
    function.finish(f"i64 {open_bits}")


def _invert(function: Function, law: _Law, u: Value, is_small: Value) -> Value:
    """Counts the probabilities that can be taken from u, four to a turn of the loop."""
    cells = ", ".join(f"double {function.number(1 / k)}" for k in range(1, _MOST_TERMS + 1))
    function.module.declarations[f"@inverses = private constant [{_MOST_TERMS} x double] [{cells}]"] = None
    first, a, b = law.recurrence()
    # Short of u by more than rounding can take from the probabilities' sum, so that the sum always passes it.
    start = is_small.choose(u * (law.mean + 1).call("fmuladd", -(2.0**-49), 1), -1)
    first, vector = is_small.choose(first, 0), function.type(FLOAT)
    function.write("br label %terms", "terms:", "%k = phi i64 [0, %inversion], [%next_k, %terms]")
    for name, value in (("left", start), ("term", first), ("count", function.lift(0))):
        function.write(f"%{name} = phi {vector} [{value.name}, %inversion], [%next_{name}, %terms]")
    left, term, count = map(function.argument, ("left", "term", "count"))
    going = is_small
    row = function.raw("getelementptr double, ptr @inverses, i64 %k")
    for offset in range(4):
        left -= term
        # Past n a binomial's terms are rounding errors, far too small to bring `left` back above 0.
        going = function.lift(0) < left
        count += going.choose(1, 0)
        inverse = function.raw(f"load double, ptr {function.address(row, offset)}")
        term *= a.call("fmuladd", function.spread(inverse), b)
    # The terms of a finished lane would dwindle into subnormal numbers, which some processors are slow on.
    for name, value in (("left", left), ("term", going.choose(term, 0)), ("count", count)):
        function.write(f"%next_{name} = bitcast {value} to {vector}")
    function.write("%next_k = add i64 %k, 4")
    some = function.raw(f"icmp ne i64 {function.bits(going)}, 0")
    again = function.raw(f"and i1 {some}, {function.raw(f'icmp slt i64 %next_k, {_MOST_TERMS}')}")
    function.write(f"br i1 {again}, label %terms, label %inverted")
    return count


def _define_judgement(function: Function, law: _Law) -> None:
    """Fills every lane with a candidate, and returns those in which it is rejected."""
    count, is_accepted = law.judged(function.load("u", 0) - 0.5, function.load("v", 0))
    function.store("out", 0, law.finished(count))
    function.finish(f"i64 {function.bits(~is_accepted)}")
