"""What `find_conflict` names in a Pyomo model, and what the messages of a solve name."""

import io

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest

import volcut

FREE = (None, None)
POSITIVE = (0, None)


def model_of(rows, x=FREE, y=FREE, cost=None, within=pyo.Reals):
    """The constraints are c[1], c[2] and so on."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=x, within=within), pyo.Var(bounds=y)
    m.c = pyo.ConstraintList()
    for row in rows(m.x, m.y):
        m.c.add(row)
    if cost:
        m.cost = pyo.Objective(expr=cost(m.x, m.y))
    return m


def names_in(model):
    conflict = volcut.find_conflict(model)
    assert conflict.is_irreducible
    return ", ".join(member.name.replace(" bound of", "") for member in conflict)


def disc(point):
    length = np.hypot(*point)
    return None if length <= 1 else (point / length, 1.0)


CASES = {
    "bounds": (lambda x, y: [x + y <= -1, (0, x - y, 4)], POSITIVE, (0, 3), "c[1], lower x, lower y"),
    "a range": (lambda x, y: [(2, x + y, 4), x <= 9], (0, 1), (0, 0.5), "c[1], upper x, upper y"),
    "false": (lambda x, y: [x >= 1, pyo.Constraint.Infeasible], FREE, FREE, "c[2]"),
    "crossed": (lambda x, y: [x + y >= 0], (2, 1), FREE, "lower x, upper x"),
    "a domain": (lambda x, y: [pyo.sqrt(x) >= y], (None, -1), FREE, "c[1], upper x"),
    "a bound that gives the sign": (lambda x, y: [1 / x <= 1], (0.1, 0.5), FREE, "c[1], lower x, upper x"),
    "a row that gives the sign": (lambda x, y: [1 / x <= 1, x >= 0.1], (None, 0.5), FREE, "c[1], c[2], upper x"),
    "a sign that a row repeats": (lambda x, y: [x**3 <= 1, x >= 2], POSITIVE, FREE, "c[1], c[2]"),
    "a circle": (lambda x, y: [x**2 + y**2 == 1, x >= 2], FREE, FREE, "c[1], c[2]"),
    "a feasible circle": (lambda x, y: [x**2 + y**2 == 1], FREE, FREE, ""),
    "a definition": (lambda x, y: [y == pyo.exp(x), y <= 0.5], POSITIVE, FREE, "c[1], c[2], lower x"),
    "a feasible definition": (lambda x, y: [y == pyo.exp(x)], FREE, (5, 6), ""),
    "psd": (lambda x, y: [volcut.psd([[x, 2], [2, y]])], (0, 1), (0, 1), "c[1], upper x, upper y"),
    "convex_set": (lambda x, y: [volcut.convex_set(disc, [x, y])], (2, 3), (0, 1), "c[1], lower x"),
    "nothing": (lambda x, y: [], FREE, FREE, ""),
}


@pytest.mark.parametrize("case", CASES)
def test_the_only_conflict_is_found(case):
    *parts, names = CASES[case]
    assert names_in(model_of(*parts)) == names


def test_the_domain_of_the_objective_is_a_member_and_its_value_is_not():
    assert names_in(model_of(lambda x, y: [x <= -1], cost=lambda x, y: y - pyo.log(x))) == "c[1], domain of cost"
    assert names_in(model_of(lambda x, y: [x <= 1], cost=lambda x, y: y - pyo.log(x))) == ""


@pytest.mark.parametrize("row", [lambda x, y: [x + y <= 2], lambda x, y: [x * y <= 1]], ids=["term", "factor"])
def test_a_fixed_variable_is_a_member(row):
    m = model_of(row, x=(1, 4), y=(0, 3))
    m.y.fix(2)
    assert names_in(m) == "c[1], lower x, fixed value of y"


def test_the_kinds_of_domain():
    assert names_in(model_of(lambda x, y: [x >= 2], within=pyo.Binary)) == "c[1], upper x"
    assert names_in(model_of(lambda x, y: [x <= -1], within=pyo.NonNegativeReals)) == "c[1], lower x"
    assert names_in(model_of(lambda x, y: [2 * x == 1], x=(0, 9), within=pyo.Integers)) == "c[1]"
    assert names_in(model_of(lambda x, y: [x >= y], x=(0.2, 0.8), within=pyo.Integers)) == "lower x, upper x"
    assert names_in(model_of(lambda x, y: [(2, x, 3)], within={1, 4, 6})) == "c[1], domain of x"
    steps = pyo.RangeSet(0, 10, 2.5)
    assert names_in(model_of(lambda x, y: [x <= 4.5], x=(3, None), within=steps)) == "c[1], lower x, domain of x"


def test_an_sos_constraint_needs_no_bounds_to_be_in_conflict():
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(3), bounds=(0, 5))
    m.ends = pyo.Constraint([0, 2], rule=lambda m, k: m.w[k] >= 1)
    m.neighbours = pyo.SOSConstraint(var=m.w, sos=2)
    assert names_in(m) == "ends[0], ends[2], neighbours"


def test_kernel_cones_and_matrices():
    k = pmo.block()
    k.r, k.x = pmo.variable(lb=0), pmo.variable(lb=2)
    k.cone = pmo.conic.quadratic(k.r, [k.x])
    k.caps = pmo.matrix_constraint(np.eye(2), ub=np.array([5, 1]), x=[k.x, k.r])
    assert names_in(k) == "cone, caps[1], lower x"


def test_a_bound_on_which_convexity_rests_stays_in_doubt():
    m = model_of(lambda x, y: [x * y >= 1, x + y <= 1], POSITIVE, POSITIVE)
    with pytest.warns(UserWarning, match="not decided without lower bound"):
        conflict = volcut.find_conflict(m)
    assert len(conflict) == 4 and not conflict.is_irreducible


def test_an_equality_that_only_its_relaxation_can_meet_is_not_called_feasible():
    with pytest.raises(volcut.NonconvexError, match=r"c\[1\]"):
        volcut.find_conflict(model_of(lambda x, y: [x**2 + y**2 == 1], (0, 0.1), (0, 0.1)))


def test_blocks_give_the_users_objects_and_stay_as_they_were():
    m = pyo.ConcreteModel()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.need = pyo.Param(initialize=1, mutable=True)
    m.plant = pyo.Block(["a", "b"], rule=lambda block: block.add_component("made", pyo.Var(bounds=(0, 2))))
    m.plant["b"].made.fix(1)
    m.demand = pyo.Constraint(expr=m.plant["a"].made + m.plant["b"].made >= m.need)
    m.off = pyo.Constraint(expr=m.plant["a"].made <= -5)
    m.off.deactivate()
    m.cost = pyo.Objective(expr=m.plant["a"].made)
    pyo.SolverFactory("volcut").solve(m)
    m.need = 9

    def state():
        m.pprint(ostream=(text := io.StringIO()))
        return text.getvalue()

    before = state()
    conflict = volcut.find_conflict(m)
    assert [id(each.constraint) for each in conflict] == list(map(id, (m.demand, m.plant["a"].made, m.plant["b"].made)))
    assert [each.index for each in conflict] == [None] * 3
    assert state() == before and len(m.dual) == 1


def test_what_a_solve_refuses_is_refused():
    with pytest.raises(volcut.ModelError, match="abstract"):
        volcut.find_conflict(pyo.AbstractModel())
    with pytest.raises(volcut.NonconvexError, match="not convex"):
        volcut.find_conflict(model_of(lambda x, y: [x**2 >= 1]))


def test_the_messages_of_a_solve_name_components():
    solver = pyo.SolverFactory("volcut")
    message = solver.solve(model_of(lambda x, y: [y <= 9, x <= -1], POSITIVE)).solver.message
    assert "'c[2]'" in message and "lower bound of 'x'" in message and "find_conflict" in message
    assert "c[1]" not in message
    m = model_of(lambda x, y: [y == 1], cost=lambda x, y: -x)
    m.cost.sense = pyo.maximize
    assert solver.solve(m).solver.message.endswith("rises without end along a feasible ray, on which x goes to -inf.")


@pytest.mark.parametrize("week", [0, 1])
def test_a_short_week_is_named_and_not_the_long_stretch_that_misses_by_more(week):
    need, m = np.full((4, 30), 5), pyo.ConcreteModel()
    need[0, week], need[:, 20] = 7 + week, 80
    items, weeks = range(4), range(30)
    m.make, m.keep = (pyo.Var(items, weeks, bounds=(0, None)) for _ in range(2))
    m.flow = pyo.Constraint(
        items,
        weeks,
        rule=lambda m, i, t: (m.keep[i, t - 1] if t else 0) + m.make[i, t] - m.keep[i, t] == int(need[i, t]),
    )
    m.room = pyo.Constraint(weeks, rule=lambda m, t: sum(m.make[:, t]) <= 21)
    conflict = volcut.find_conflict(m)
    assert conflict.is_irreducible and len(conflict) == 5 * (week + 1) + 4
