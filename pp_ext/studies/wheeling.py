"""The largest trade that a grid can carry for a third party, with no redispatch."""

import copy
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_ext.adapter.elements import OutageLike, find_node, find_outages, listed_buses
from pp_ext.adapter.findings import COLUMNS
from pp_ext.adapter.options import read_options
from pp_ext.arguments import require_choice, require_count, require_positive
from pp_ext.errors import InvalidArgument, NotConverged
from pp_ext.physics.host import COLLAPSE, Limit
from pp_ext.physics.state import State
from pp_ext.studies.limits import Limits, limited_grid
from pp_ext.studies.opf import runopp
from pp_ext.studies.powerflow import power_flow, solved, try_solve
from pp_ext.studies.result import draw
from pp_ext.studies.transfer_limits import limit_names, limit_row, warn_of_islanding
from pp_ext.studies.wheeling_result import WheelingResult, branch_table, bus_table, machine_table
from pp_ext.studies.wheeling_search import Seller, Terms
from pp_ext.studies.workers import Workers

_AMOUNTS = ["seller_mw", "buyer_mw", "extra_loss_mw"]
_NODES_PER_CHUNK = 30_000  # summed over a chunk's buyers and outages


def max_wheeling(
    net: pandapowerNet,
    seller: int,
    buyer: int,
    *,
    power_factor: float = 1.0,
    seller_vm_pu: float | None = None,
    limits: Limits | None = None,
    outages: Iterable[OutageLike] | str | None = (),
    dispatch: str = "set_points",
    max_seller_mw: float | None = None,
    method: str = "bracket",
    max_iterations: int = 10_000,
) -> WheelingResult:
    """Find how much bus `seller` can sell to bus `buyer` before the first limit, or voltage collapse.

    The host's machines keep their P, and their voltage until they reach a Q limit. The seller covers the extra losses.

    Args:
        power_factor: of the buyer's new load, lagging.
        seller_vm_pu: the voltage that the seller holds. By default, the one that its bus had.
        outages: the trade must also hold after each. "all" is every branch in turn.
        dispatch: the host runs at the net's "set_points", or at its "opf".
        max_seller_mw: the most that the seller can inject.
        method: "bracket", or the slower "ratio" rule, which stops up to 1e-4 pu short of a limit.
        max_iterations: of the ratio rule.

    Raises:
        Infeasible: a limit is broken before anything is traded.

    >>> import pp_ext as px
    >>> trade = px.max_wheeling(px.networks.ieee30_wheeling(), 7, 15, power_factor=0.85, seller_vm_pu=1.05)
    >>> round(trade.seller_mw, 2), trade.binding.loc[0, "quantity"]
    (21.77, 'max_s_mva')
    """
    require_choice("method", method, ("bracket", "ratio"))
    require_count("max_iterations", max_iterations)
    terms = _terms(net, power_factor, seller_vm_pu, limits, outages, dispatch, max_seller_mw)
    host, base_mva = terms.host, terms.host.grid.base_mva
    selling, node = Seller(terms, seller, find_node(host.grid, seller, "seller")), find_node(host.grid, buyer, "buyer")
    if refusal := selling.refusal(buyer, node):
        raise refusal
    if method == "ratio":
        amount, limit = selling.ratio_rule(node, max_iterations)
    else:
        (amount,), (limit,) = selling.bracket(np.array([node]))

    state = _state(selling, 0, node, amount)
    sold, bought = state.power[-2] * base_mva, -state.power[-1] * base_mva
    binding = (*limit_row(_state(selling, limit.case, node, amount), limit), selling.case_names[limit.case])
    return WheelingResult(
        seller=int(seller),
        buyer=int(buyer),
        seller_mw=float(sold.real),
        seller_mvar=float(sold.imag),
        buyer_mw=float(bought.real),
        buyer_mvar=float(bought.imag),
        binding=pd.DataFrame([binding], columns=[*COLUMNS, "case"]),
        buses=bus_table(host, state),
        branches=branch_table(host, state),
        machines=machine_table(host, state),
    )


def wheeling_matrix(
    net: pandapowerNet,
    sellers: Iterable[int],
    buyers: Iterable[int],
    *,
    power_factor: float = 1.0,
    seller_vm_pu: float | None = None,
    limits: Limits | None = None,
    outages: Iterable[OutageLike] | str | None = (),
    dispatch: str = "set_points",
    max_seller_mw: float | None = None,
    n_jobs: int = 1,
    executor: Executor | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """`max_wheeling` for every seller with every other bus among the buyers.

    Returns:
        A row per pair: `seller`, `buyer`, `seller_mw`, `buyer_mw`, `extra_loss_mw`, and the `element`, `index`,
        `quantity` and `case` of the limit that binds. A pair that can trade nothing has NaN amounts and a `reason`.

    >>> import pp_ext as px
    >>> table = px.wheeling_matrix(px.networks.ieee30_wheeling(), [7, 3], [15], power_factor=0.85, seller_vm_pu=1.05)
    >>> table["seller_mw"].round(2).tolist(), table.loc[1, "reason"]
    ([21.77, nan], 'infeasible at zero transfer, ...')
    """
    workers = Workers(n_jobs, executor, progress)
    terms = _terms(net, power_factor, seller_vm_pu, limits, outages, dispatch, max_seller_mw)
    grid = terms.host.grid
    selling, buying = (
        [(int(bus), find_node(grid, bus, role)) for bus in listed_buses(buses, role)]
        for buses, role in ((sellers, "seller"), (buyers, "buyer"))
    )
    size = max(1, _NODES_PER_CHUNK // (grid.size * (1 + len(terms.outages))))
    groups = [(seller, buying[first : first + size]) for seller in selling for first in range(0, len(buying), size)]
    rows = [row for group in workers.map(partial(_rows, terms), groups, 1, "group") for row in group]
    table = pd.DataFrame(rows, columns=["seller", "buyer", *_AMOUNTS, *COLUMNS[:3], "case", "reason"])
    return table.astype({"index": "Int64"} | dict.fromkeys(_AMOUNTS, float))


def plot_wheeling_matrix(table: pd.DataFrame, ax: Any = None, *, column: str = "seller_mw") -> Any:
    """Draw a column of a `wheeling_matrix` as a heat map of sellers by buyers. Returns the axes.

    >>> import pp_ext as px
    >>> table = px.wheeling_matrix(px.networks.ieee30_wheeling(), [5, 7, 8], [14, 15, 16])
    >>> px.plot_wheeling_matrix(table).get_xlabel()
    'Buyer bus'
    """
    require_choice("column", column, tuple(_AMOUNTS))
    if not isinstance(table, pd.DataFrame) or not {"seller", "buyer", column} <= set(table.columns) or table.empty:
        raise InvalidArgument(f"the table must come from wheeling_matrix, with rows of seller, buyer and {column}")
    return draw("wheeling.plot_matrix", table, column, ax)


def _terms(
    net: pandapowerNet,
    power_factor: float,
    seller_vm_pu: float | None,
    limits: Limits | None,
    outages: Iterable[OutageLike] | str | None,
    dispatch: str,
    max_seller_mw: float | None,
) -> Terms:
    if not isinstance(power_factor, Real) or not 0 < float(power_factor) <= 1:
        raise InvalidArgument(f"power_factor must lie in (0, 1], and not be {power_factor!r}")
    for name, value in (("seller_vm_pu", seller_vm_pu), ("max_seller_mw", max_seller_mw)):
        if value is not None:
            require_positive(name, value)
    require_choice("dispatch", dispatch, ("set_points", "opf"))
    if dispatch == "opf":
        net = copy.deepcopy(net)
        runopp(net, limits=limits).apply(net)
    options = replace(read_options(net), enforce_q_lims=True)
    grid = limited_grid(net, limits, options)
    found = find_outages(grid, () if outages is None else outages)
    warn_of_islanding(grid, found)
    unit_load = complex(1.0, np.tan(np.arccos(power_factor)))
    max_seller_p = np.inf if max_seller_mw is None else max_seller_mw / grid.base_mva
    if (host := try_solve(net, power_flow(net, grid, options))) is None:
        solved(net, power_flow(net, grid, replace(options, enforce_q_lims=False)))
        raise NotConverged(
            "the host's power flow has no solution within its machines' Q limits; widen them, or use "
            "Limits(ignore=['gen_q']) or dispatch='opf'"
        )
    return Terms(host, found, unit_load, seller_vm_pu, max_seller_p)


def _state(seller: Seller, case: int, node: int, amount: float) -> State:
    if (state := seller.cases[case].state(node, amount * seller.terms.unit_load)) is None:
        raise NotConverged("the power flow of the largest trade failed its check")
    return state


def _rows(terms: Terms, group: tuple[tuple[int, int], list[tuple[int, int]]]) -> list[tuple[Any, ...]]:
    seller, base_mva = Seller(terms, *group[0]), terms.host.grid.base_mva
    refusals = {buyer: seller.refusal(*buyer) for buyer in group[1] if buyer[0] != seller.bus}
    cells: dict[Any, tuple[Any, ...]] = {
        buyer: (np.nan, np.nan, np.nan, "", None, "", "", str(refusal)) for buyer, refusal in refusals.items()
    }
    if served := [buyer for buyer, refusal in refusals.items() if refusal is None]:
        nodes = np.array([node for _, node in served])
        amounts, limits = seller.bracket(nodes)
        sales = seller.cases[0].outcome(nodes, amounts * terms.unit_load).seller_p * base_mva
        for buyer, amount, sold, limit in zip(served, amounts, sales, limits, strict=True):
            bought, names = amount * base_mva, _names(seller, buyer[1], amount, limit)
            cells[buyer] = (sold, bought, sold - bought, *names, seller.case_names[limit.case], "")
    return [(seller.bus, bus, *row) for (bus, _), row in cells.items()]


def _names(seller: Seller, node: int, amount: float, limit: Limit) -> tuple[Any, ...]:
    """Only a collapse needs the state to be named."""
    if limit.family == COLLAPSE:
        return limit_row(_state(seller, limit.case, node, amount), limit)[:3]
    return limit_names(seller.cases[0].grid, limit)
