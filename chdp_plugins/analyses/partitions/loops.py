"""Compiled loops over partitions. Labels are int16, from 0; an item stands for ``weight`` rows.

Every loss has the form Σ_k f(n_k) + Σ_j f(n_j) − 2 Σ_kj f(n_kj), for the cluster sizes of two
partitions and their cross table. ``f`` is tabulated at the whole numbers.
"""

import numpy as np

from chdp_core import Array
from chdp_core.numerics import compiled


@compiled()
def renumber(partitions: Array) -> None:
    """Number the labels of each of ``partitions`` (S, n) by first appearance, in place."""
    number = np.empty(int(partitions.max()) + 1, np.int16)
    for labels in partitions:
        number[:], count = -1, 0
        for i in range(len(labels)):
            if number[labels[i]] < 0:
                number[labels[i]], count = count, count + 1
            labels[i] = number[labels[i]]


@compiled()
def distances(first: Array, second: Array, weight: Array, f: Array) -> Array:
    """(A, B) losses between the partitions ``first`` (A, m) and ``second`` (B, m)."""
    result = np.zeros((len(first), len(second)))
    widths = [int(labels.max()) + 1 for labels in second]
    for a in range(len(first)):
        left = first[a]
        height = int(left.max()) + 1
        table = np.zeros((height, max(widths)), np.int64)
        for b in range(len(second)):
            right = second[b]
            for i in range(len(weight)):
                table[np.uint16(left[i]), np.uint16(right[i])] += weight[i]
            loss = 0.0
            for k in range(height):
                loss += f[table[k].sum()]
            for j in range(widths[b]):
                size = 0
                for k in range(height):
                    size += table[k, j]
                    loss -= 2 * f[table[k, j]]
                    table[k, j] = 0
                loss += f[size]
            result[a, b] = loss
    return result


@compiled()
def agreements(first: Array, second: Array) -> Array:
    """(A, B) the number of draws in which rows share a label, from histories (A, S) and (B, S)."""
    result = np.zeros((len(first), len(second)), np.int32)
    span = 16_384  # Counts over this many draws fit in 16 bits, which doubles the vector width.
    for start in range(0, first.shape[1], span):
        for b in range(len(second)):
            right = second[b, start : start + span]
            for a in range(len(first)):
                left, count = first[a, start : start + span], np.int16(0)
                for s in range(len(left)):
                    count = np.int16(count + np.int16(left[s] == right[s]))
                result[a, b] += count
    return result


@compiled()
def merge_costs(draws: Array, merges: Array, f: Array) -> Array:
    """(n − 1,) the change in loss, summed over ``draws`` (S, n), at each merge of a linkage."""
    rows = draws.shape[1]
    costs = np.zeros(rows - 1)
    sizes = np.ones(2 * rows - 1, np.int64)
    for step in range(rows - 1):
        a, b = sizes[merges[step, 0]], sizes[merges[step, 1]]
        sizes[rows + step] = a + b
        costs[step] = len(draws) * (f[a + b] - f[a] - f[b])
    for labels in draws:
        table = np.zeros((2 * rows - 1, int(labels.max()) + 1), np.int32)
        for i in range(rows):
            table[i, labels[i]] = 1
        for step in range(rows - 1):
            left, right = merges[step, 0], merges[step, 1]
            for j in range(table.shape[1]):
                a, b = table[left, j], table[right, j]
                table[rows + step, j] = a + b
                if a and b:
                    costs[step] -= 2 * (f[a + b] - f[a] - f[b])
    return costs


@compiled()
def move(
    items: Array,
    targets: Array,
    labels: Array,
    histories: Array,
    weight: Array,
    f: Array,
    sizes: Array,
    tables: Array,
) -> float:
    """Put ``items`` in the clusters ``targets`` (−1: in none). Returns the change in mean loss.

    ``histories`` (m, S) are the items' labels in each draw. ``labels`` (m,), ``sizes`` (K,) and
    the cross ``tables`` (S, J, K) are changed in place.
    """
    change = 0.0
    for place in range(len(items)):
        i = items[place]
        for k, w in ((labels[i], -weight[i]), (targets[place], weight[i])):
            if k < 0:
                continue
            shared = 0.0
            for s in range(len(tables)):
                count = tables[s, histories[i, s], k]
                tables[s, histories[i, s], k] = count + w
                shared += f[count + w] - f[count]
            change += f[sizes[k] + w] - f[sizes[k]] - 2 * shared / len(tables)
            sizes[k] += w
        labels[i] = targets[place]
    return change


@compiled()
def reallocate(
    items: Array,
    labels: Array,
    histories: Array,
    weight: Array,
    f: Array,
    sizes: Array,
    tables: Array,
) -> float:
    """``move`` each of ``items`` in turn to the cluster, old or new, where it costs least."""
    change = 0.0
    shared = np.zeros(len(sizes))
    target = np.zeros(1, np.int16)
    for place in range(len(items)):
        i = items[place]
        own, w = labels[i], np.uint64(weight[i])
        used = len(sizes)
        while used and sizes[used - 1] == 0:
            used -= 1
        shared[:] = f[w] * len(tables)
        shared[:used] = 0.0
        staying = 0.0
        for s in range(len(tables)):
            j = np.uint16(histories[i, s])
            for k in range(used):
                count = np.uint64(tables[s, j, k])
                shared[k] += f[count + w] - f[count]
            if own >= 0:
                count = np.uint64(tables[s, j, own])
                staying += f[count] - f[count - w]
        target[0], least = own, np.inf
        if own >= 0:
            least = f[sizes[own]] - f[sizes[own] - weight[i]] - 2 * staying / len(tables)
            least -= 1e-9 * (1 + abs(least))  # Rounding must not make ties go back and forth.
        for k in range(min(used + 1, len(sizes))):
            cost = f[sizes[k] + weight[i]] - f[sizes[k]] - 2 * shared[k] / len(tables)
            if k != own and cost < least:
                target[0], least = k, cost
        if target[0] != own:
            change += move(
                items[place : place + 1], target, labels, histories, weight, f, sizes, tables
            )
    return change
