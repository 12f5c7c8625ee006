"""Which Pyomo expressions are proved convex, refused or left undecided, and that translation keeps their values."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import replace_expressions
from pyomo.environ import cos, cosh, exp, log, log10, sin, sqrt

from volcut_oracles import ModelError, NonconvexError
from volcut_oracles.from_pyomo.translator import PyomoTranslator
from volcut_oracles.oracle.program import Program


def model_of(objective=None, constraint=None):
    """a and b are free, x, y and z are nonnegative, and n is nonpositive."""
    m = pyo.ConcreteModel()
    m.a, m.b, m.n = pyo.Var(), pyo.Var(), pyo.Var(domain=pyo.NonPositiveReals)
    m.x, m.y, m.z = (pyo.Var(domain=pyo.NonNegativeReals) for _ in range(3))
    if objective:
        m.cost = pyo.Objective(expr=objective(m))
    if constraint:
        m.limit = pyo.Constraint(expr=constraint(m))
    return m


def draw(translator, rng):
    signs = {"a": rng.choice([-1, 1]), "b": rng.choice([-1, 1]), "n": -1}
    for variable in translator.variables:
        variable.value = signs.get(variable.name, 1) * rng.uniform(0.2, 2)
    return np.array([variable.value for variable in translator.variables])


def assert_same_values(m, translator):
    program, rng = Program(translator.model), np.random.default_rng(0)
    for _ in range(5):
        value = program.tape(draw(translator, rng), exact=True).value(program.objective)[0]
        assert value == pytest.approx(pyo.value(m.cost), rel=1e-9, abs=1e-9)


CONVEX = {
    "norm": lambda m: sqrt((m.a - 1) ** 2 + 3 * m.b * m.b + 2),
    "norm_cubed": lambda m: (m.a**2 + m.b**2) ** 1.5 + (m.a**2 + m.b**2) ** 0.75,
    "root_of_a_form": lambda m: sqrt(2 * m.a**2 - 2 * m.a * m.b + m.b**2 + m.a + 1),
    "root_of_a_square": lambda m: sqrt(m.a**2) + ((m.b - 1) ** 2) ** 0.5,
    "p_norm": lambda m: (abs(m.a) ** 3 + m.x**3) ** (1 / 3) + (m.a**4 + m.b**4) ** 0.25,
    "ces": lambda m: -((0.3 * m.x**0.5 + 0.7 * m.y**0.5) ** 2) - (m.x**-1 + m.y**-1) ** -1,
    "log_sum_exp": lambda m: log(exp(m.a) + 2 * exp(m.b - m.a) + 3),
    "logistic": lambda m: log(1 + exp(-2 * (m.a + m.b))) + log10(2 + exp(m.a**2)),
    "entropy": lambda m: m.x * log(m.x) + log(2 * m.y + 2) * (m.y + 1) + m.z * log(m.z / 3),
    "relative_entropy": lambda m: m.x * log(m.x / m.y) + m.z * (log(m.z) - log(m.y) - 1),
    "negated_entropy": lambda m: -m.x * log(m.y / m.x) + (-m.n) * log(-m.n),
    "reciprocal": lambda m: 5 / m.x + 2 / (m.y + 1) ** 2 - 1 / m.n + 1 / sqrt(m.z),
    "saturation": lambda m: -m.x / (1 + m.x) + (m.y + 2) / m.y,
    "square_over": lambda m: m.a**2 / m.x + ((m.a - 1) ** 2 + m.b**2) / (m.y + 1) + m.b * m.b / sqrt(m.z),
    "power_over": lambda m: m.x**3 / m.y**2 + m.x**2.5 / m.z,
    "self_product": lambda m: (m.a - m.b + 1) * (m.a - m.b + 1) + (exp(m.a) + 1) * (exp(m.a) + 1),
    "cobb_douglas": lambda m: -3 * m.x**0.3 * m.y**0.5 - sqrt(m.x * m.z) - (m.x * m.y * m.z) ** (1 / 3),
    "inverse_product": lambda m: 1 / (m.x * m.y) + m.x**-0.5 * m.z**-2,
    "log_of_a_product": lambda m: -log(m.x * m.y**2) - log(m.x + sqrt(m.y)),
    "quadratic": lambda m: m.a**2 + m.a * m.b + m.b * (m.b - 3) + (m.a + 1) * (m.x + 2) + m.x**2,
    "revenue": lambda m: -m.x * (10 - 2 * m.x) - m.y * (5 - sqrt(m.y)),
    "powers": lambda m: m.a**4 + m.x**3 - m.n**3 + m.y**1.5 + m.x * m.x * m.x + 2**m.a + m.z**m.z,
    "exponentials": lambda m: m.x * exp(2 * m.x) + exp(m.a) * exp(m.b) + exp(m.a) / m.y + cosh(m.b),
    "absolute": lambda m: abs(m.a - m.b) ** 1.2 - abs(m.x) + abs(m.a**2 + 1),
    "compositions": lambda m: exp(m.a**2) + (m.b**2 + 1) ** 2 - sqrt(log(m.x + 1)) + (1 / m.y) ** 2,
    "fixed_condition": lambda m: pyo.Expr_if(True, m.a**2, sin(m.a)),
}


@pytest.mark.parametrize("name", CONVEX)
def test_proved_convex(name):
    m = model_of(CONVEX[name])
    translator = PyomoTranslator(m)
    assert not translator.undecided
    assert_same_values(m, translator)


@pytest.mark.parametrize(
    "constraint",
    [
        lambda m: m.a**2 + m.b**2 <= m.z**2,
        lambda m: m.a**2 - m.a * m.b + m.b**2 + 1 <= 4 * m.n * m.n,
        lambda m: m.x * m.y >= m.a**2,
        lambda m: m.x * m.n <= -1,
        lambda m: m.x * m.y**2 * m.z >= 2,
        lambda m: (m.x + 1) * (m.y + m.z) >= (m.a - 1) ** 2 + m.b**2,
        lambda m: m.x**2 >= 2,
        lambda m: (0, m.a**2 + m.b**2, 4),
    ],
)
def test_cones_as_people_write_them(constraint):
    m = model_of(constraint=constraint)
    translator = PyomoTranslator(m)
    program, rng = Program(translator.model, find_bounds=False), np.random.default_rng(0)
    assert not translator.undecided
    for _ in range(50):
        accepted = program.query(draw(translator, rng), 1).violation == 0
        assert accepted == (min(m.limit.lslack(), m.limit.uslack()) >= 0)


@pytest.mark.parametrize(
    ("objective", "constraint", "message"),
    [
        (lambda m: log(m.x), None, "'cost' is not convex: it is concave and minimised"),
        (lambda m: m.a * m.b, None, "'cost' .* eigenvalues of both signs"),
        (lambda m: 1e6 * m.a**2 - 1e-6 * m.b**2, None, "both signs"),
        (lambda m: sin(m.a), None, r"midway between \(a = .* above its chord"),
        (lambda m: m.a**3, None, "midway"),
        (lambda m: 1 / m.a, None, "midway"),
        (lambda m: -(m.x**0.7) * m.y**0.7, None, "midway"),
        (lambda m: m.x / m.y, None, "midway"),
        (None, lambda m: m.a**2 + m.b**2 >= 1, "'limit' .* convex and bounded below"),
        (None, lambda m: m.x**2 + m.y**2 <= m.a**2, "not a cone whose side has a known sign"),
        (None, lambda m: m.x * m.y <= 1, "both signs"),
        (lambda m: m.a, lambda m: m.a * m.b == 1, "'limit' .* nonlinear equality .* no convex side"),
    ],
)
def test_refused(objective, constraint, message):
    with pytest.raises(NonconvexError, match=message):
        PyomoTranslator(model_of(objective, constraint))


@pytest.mark.parametrize("objective", [lambda m: m.a**2 + cos(m.a), lambda m: m.a**4 + m.a**2 * m.b**2 + m.b**4])
def test_undecided(objective):
    m = model_of(objective)
    translator = PyomoTranslator(m)
    assert [component.name for component in translator.undecided] == ["cost"]
    assert_same_values(m, translator)


def random_expression(m, rng, depth):
    if not depth or rng.random() < 0.1:
        variable = [m.a, m.b, m.x, m.y, m.z, m.n, m.x, m.y][rng.integers(8)]
        return variable if rng.random() < 0.6 else float(rng.choice([-1, 2])) * variable + float(rng.choice([0, 1]))
    u, v = (random_expression(m, rng, depth - 1) for _ in range(2))
    p = float(rng.choice([-2, -1, -0.5, 0.3, 0.5, 1.5, 2, 2, 3]))
    forms = [u + v, u - v, -u, u * v, u * v, u / v, u**p, u**p, u * u, exp(u), log(u), sqrt(u), u * log(u), u + 1]
    forms += [abs(u)] * ("**" not in str(u))  # Python would take the size of a complex power
    return forms[rng.integers(len(forms))]


def pyomo_value(m, translator, x):
    """NaN outside the domain."""
    for variable, value in zip(translator.variables, x, strict=True):
        variable.value = np.float64(value)  # so that a root of a negative number is NaN
    try:
        value = pyo.value(m.cost, exception=False)
    except (ArithmeticError, ValueError, TypeError):
        return math.nan
    return value if isinstance(value, float) and abs(value) < 1e8 else math.nan


def test_a_random_expression_keeps_its_value_and_a_proof_holds():
    assert sum(map(is_proved_and_keeps_its_value, range(600))) >= 125


def is_proved_and_keeps_its_value(seed):
    """Whether a nonlinear expression was proved convex, and compared at some point."""
    rng = np.random.default_rng(seed)
    m = model_of(lambda m: random_expression(m, rng, int(rng.integers(1, 4))))
    with np.errstate(all="ignore"):
        try:
            translator = PyomoTranslator(m)
        except (NonconvexError, ModelError):
            return False
        program = Program(translator.model)
        compared = 0
        for _ in range(10):
            x, y = draw(translator, rng), draw(translator, rng)
            first, second, middle = (pyomo_value(m, translator, point) for point in (x, y, (x + y) / 2))
            if not math.isnan(first):
                compared += 1
                answer = program.query(np.pad(x, (0, program.levels)), 1)
                assert answer.violation == 0 and answer.point[: len(x)] == pytest.approx(x), str(m.cost.expr)
                assert answer.value == pytest.approx(first, rel=1e-7, abs=1e-7), str(m.cost.expr)
            assert translator.undecided or not middle > (first + second) / 2 + 1e-7, str(m.cost.expr)
    return bool(compared and translator.model.nodes and not translator.undecided)


def with_signs_as_rows(m, expression):
    m.anchor = pyo.Var(bounds=(0, 0))
    m.signs = pyo.Constraint(range(4), rule=lambda m, k: [m.x, m.y, m.z, -m.n][k] >= m.anchor)
    m.x.domain = m.y.domain = m.z.domain = m.n.domain = pyo.Reals
    return expression


def as_perspective(m, expression):
    m.s = pyo.Var(bounds=(0, None))
    ratios = {id(variable): variable / (m.s + 0.5) for variable in (m.a, m.b, m.n, m.x, m.y, m.z)}
    return (m.s + 0.5) * replace_expressions(expression, ratios)


@pytest.mark.parametrize("rewrite", [with_signs_as_rows, as_perspective])
def test_a_proof_survives_a_rewriting_and_its_cuts_hold_from_anywhere(rewrite):
    assert sum(is_proved_after(rewrite, seed) for seed in range(200)) >= 48


def is_proved_after(rewrite, seed):
    """Whether a nonlinear expression was proved convex, and its cuts were checked at some point."""
    rng = np.random.default_rng(seed)
    m = model_of(lambda m: random_expression(m, rng, int(rng.integers(1, 4))))
    with np.errstate(all="ignore"):
        try:
            if PyomoTranslator(m).undecided:
                return False
        except (NonconvexError, ModelError):
            return False
        compared = 0
        m.cost.expr = rewrite(m, m.cost.expr)
        translator = PyomoTranslator(m)
        assert not translator.undecided, str(m.cost.expr)
        program = Program(translator.model)
        for _ in range(10):
            x = draw(translator, rng)
            anywhere = np.clip(rng.uniform(-2, 2, len(x)), program.lower[: len(x)], program.upper[: len(x)])
            value, tape = pyomo_value(m, translator, x), program.tape(anywhere)
            if not math.isnan(value):
                compared += 1
                assert translator.cost(np.resize(x, translator.model.slot_count)) == pytest.approx(value, abs=1e-7)
                base = tape.value(program.objective)[0]
                rises = tape.pullback(program.objective, np.ones((1, 1))) * (x - anywhere)
                assert not base + rises.sum() > value + 1e-7 * (1 + abs(base) + abs(rises).sum()), str(m.cost.expr)
    return bool(compared and translator.model.nodes)


def test_terms_of_one_form_become_one_node_and_depth_needs_no_recursion():
    m = model_of(lambda m: sum(log(1 + exp(k * m.a - m.b)) + abs(m.a - k) ** (1 + k / 99) for k in range(1, 50)))
    assert len(Program(PyomoTranslator(m).model).graph.nodes) == 3
    deep = m.x
    for _ in range(3000):
        deep = sqrt(deep + 1)
    m.cost.expr = -deep
    program = Program(PyomoTranslator(m).model)
    assert program.query(np.zeros(2), 1).value == pytest.approx(-(1 + math.sqrt(5)) / 2)
