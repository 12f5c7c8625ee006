"""Which objectives and constraints have their products with binaries replaced. A convex quadratic or cone stays."""

from dataclasses import replace

from volcut_oracles.from_pyomo.convexity import is_proved_convex, refusal
from volcut_oracles.from_pyomo.products import Products, ProductWalker, UnboundedFactorError, binaries
from volcut_oracles.from_pyomo.reader import implied_by_rows, read_again
from volcut_oracles.from_pyomo.reading import Reading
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
        if index != _OBJECTIVE and reading.rows[index].lower == reading.rows[index].upper:
            reading.rows[index] = replace(reading.rows[index], obstacle=why)  # it may yet define a variable
        elif not _is_convex(reading, index):
            raise refusal(reading.objective if index == _OBJECTIVE else reading.rows[index].component, why)


def _suspects(reading: Reading, indices: list[int]) -> list[int]:
    """Those that are nonlinear in an integer, and either become linear or are not proved convex."""
    bodies = ((index, reading.cost if index == _OBJECTIVE else reading.rows[index].body) for index in indices)
    integers = reading.walker.integers
    found = [(index, body) for index, body in bodies if not (body.is_affine or integers.isdisjoint(_inner_slots(body)))]
    switches = binaries(reading) if found else set()
    return [index for index, body in found if _is_multilinear(body, switches) or not _is_convex(reading, index)]


def _is_multilinear(total: Sum, switches: set[int]) -> bool:
    """Whether it has no squares, and at most one factor of each product is more than binaries."""
    return not total.atoms and all(
        all(p == 1 and base.is_affine for base, p in factors)
        and sum(len(base.linear) for base, _ in factors) == len({slot for base, _ in factors for slot in base.linear})
        and sum(not switches.issuperset(base.linear) for base, _ in factors) <= 1
        for _, factors in total.products
    )


def _is_convex(reading: Reading, index: int) -> bool:
    """As written. No nonlinear equality is."""
    walker = reading.walker
    if index == _OBJECTIVE:
        fresh = Sum().add(reading.cost)  # a sum remembers its closed form, but not whether that was taken on trust
        return is_proved_convex(walker, fresh, reading.objective, is_objective=True)
    row = reading.rows[index]
    return row.lower != row.upper and all(is_proved_convex(walker, row.excess(s), row.component) for s in row.sides())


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
