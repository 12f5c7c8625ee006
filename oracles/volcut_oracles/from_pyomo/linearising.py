"""Which objectives and constraints have their products with binaries replaced: those that are not convex as written."""

from dataclasses import replace

from volcut_oracles.from_pyomo.convexity import is_proved_convex, refusal
from volcut_oracles.from_pyomo.products import Products, ProductWalker, UnboundedFactorError
from volcut_oracles.from_pyomo.reader import Reading, implied_by_rows, read_again
from volcut_oracles.from_pyomo.terms import Sum

_OBJECTIVE = -1  # in place of a row's index


def linearise_products(reading: Reading) -> None:
    walker = reading.walker
    pending = _suspects(reading, [_OBJECTIVE, *range(len(reading.rows))]) if walker.integers else []
    if pending and read_again(reading):
        pending = _suspects(reading, pending)
    products = Products()
    obstacles: dict[int, str] = {}
    while pending:
        obstacles = _replace(reading, ProductWalker(reading, products), pending)
        if not 0 < len(obstacles) < len(pending):
            break
        pending = list(obstacles)
        if implied := implied_by_rows(reading):  # y == b x has become linear, and may bound the y of b y
            walker.assume(implied)
    for index, why in obstacles.items():
        if index == _OBJECTIVE:
            raise refusal(reading.objective, why)
        row = reading.rows[index]
        if row.lower != row.upper:
            raise refusal(row.component, why)
        reading.rows[index] = replace(row, obstacle=why)  # it may yet define a variable


def _suspects(reading: Reading, indices: list[int]) -> list[int]:
    """Those that are nonlinear in an integer, and are not proved convex. No nonlinear equality is convex."""
    walker = reading.walker
    found = []
    for index in indices:
        body = reading.cost if index == _OBJECTIVE else reading.rows[index].body
        if body.is_affine or walker.integers.isdisjoint(_inner_slots(body)):
            continue
        if index == _OBJECTIVE:
            is_convex = is_proved_convex(walker, Sum().add(body), reading.objective, is_objective=True)
        else:
            row = reading.rows[index]
            sides = (is_proved_convex(walker, row.excess(side), row.component) for side in row.sides())
            is_convex = row.lower != row.upper and all(sides)
        if not is_convex:
            found.append(index)
    return found


def _inner_slots(total: Sum) -> set[int]:
    """The variables within products and atoms."""
    slots: set[int] = set()
    seen = {total}
    pending = [total]
    while pending:
        outer = pending.pop()
        inner = {base for _, factors in outer.products for base, _ in factors}
        inner.update(entry for atom in outer.atoms for row in atom.args for entry in row)
        for entry in inner - seen:
            slots.update(entry.linear)
            seen.add(entry)
            pending.append(entry)
    return slots


def _replace(reading: Reading, walker: ProductWalker, indices: list[int]) -> dict[int, str]:
    """Returns why some could not be replaced."""
    obstacles = {}
    for index in indices:
        try:
            if index == _OBJECTIVE:
                walker.component = reading.objective
                reading.cost = walker.walk(reading.expression).times(reading.sign)
            else:
                row = reading.rows[index]
                walker.component = row.component
                reading.rows[index] = replace(row, body=walker.walk(row.expression))
        except UnboundedFactorError as error:
            obstacles[index] = str(error)
    return obstacles
