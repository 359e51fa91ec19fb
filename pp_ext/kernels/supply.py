"""Which nodes an outage cuts off from every slack."""

from typing import NamedTuple

import numpy as np

from pp_ext.kernels.compiler import Array, kernel
from pp_ext.kernels.newton import Pattern


class Forest(NamedTuple):
    """The paths from the slacks: `parent` is the next node towards one, and the node itself at a slack.

    `ties` counts, per entry of the pattern, the live circuits off the diagonal and the slack units on it.
    """

    parent: Array
    ties: Array


@kernel
def cut_off(pattern: Pattern, forest: Forest, start: Array, node: Array, entry: Array, energised: Array) -> None:
    """Clear `energised[outage]` where supply is lost. Outage k loses the ties `entry[start[k]:start[k + 1]]`, which
    lie in the rows `node`.

    Only nodes below a lost tie of the forest can lose supply, and they are few, so only they are searched.
    """
    ties, size = forest.ties.copy(), len(forest.parent)
    orphans, reached = np.empty(size, np.int64), np.empty(size, np.int64)
    for outage in range(len(start) - 1):
        supplied, count = energised[outage], 0
        for k in range(start[outage], start[outage + 1]):
            ties[entry[k]] -= 1
            if ties[entry[k]] == 0 and supplied[node[k]] and forest.parent[node[k]] == pattern.column[entry[k]]:
                supplied[node[k]], orphans[count] = False, node[k]
                count += 1
        visited = 0
        while visited < count:
            here = orphans[visited]
            visited += 1
            for tie in range(pattern.row_start[here], pattern.row_start[here + 1]):
                other = pattern.column[tie]
                if supplied[other] and forest.parent[other] == here:
                    supplied[other], orphans[count] = False, other
                    count += 1

        waiting = 0
        for k in range(count):
            here = orphans[k]
            for tie in range(pattern.row_start[here], pattern.row_start[here + 1]):
                if ties[tie] > 0 and supplied[pattern.column[tie]] and not supplied[here]:
                    supplied[here], reached[waiting] = True, here
                    waiting += 1
        while waiting:
            waiting -= 1
            here = reached[waiting]
            for tie in range(pattern.row_start[here], pattern.row_start[here + 1]):
                other = pattern.column[tie]
                if ties[tie] > 0 and not supplied[other]:
                    supplied[other], reached[waiting] = True, other
                    waiting += 1
        for k in range(start[outage], start[outage + 1]):
            ties[entry[k]] += 1
