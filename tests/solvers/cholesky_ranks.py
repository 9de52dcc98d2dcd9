"""Checks of the Cholesky solver that hold on any number of ranks. Run as a script, it runs them all."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from scipy.spatial import cKDTree

from chcda.fem import cells
from chcda.fem.assembly import Assembler, cell_loop
from chcda.fem.linears import ends_of_rows
from chcda.fem.space import Space
from chcda.linalg.cholesky.factorisation import Cholesky, NotDefinite, solve_side_by_side
from chcda.mesh import builtin, distributed
from chcda.physics.cahn_hilliard.forms import Mixed
from chcda.physics.cahn_hilliard.material import Material
from chcda.support.runtime import MPI, PETSc


def neighbour_matrix(rng, points, negative, neighbours=6, period=None):
    """A random quasi-definite matrix that couples near points."""
    size = len(points)
    near = cKDTree(points, boxsize=period).query(points, list(range(1, min(neighbours, size) + 1)))[1]
    rows = np.repeat(np.arange(size), near.shape[1])
    coupling = sp.csr_matrix((rng.normal(size=near.size), (rows, near.ravel())), (size, size))
    return dominant(coupling + coupling.T, negative)


def dominant(matrix, negative):
    matrix = matrix - sp.diags(matrix.diagonal())
    diagonal = 1.01 * np.asarray(abs(matrix).sum(axis=1)).ravel() + 0.01
    return sp.csr_matrix(matrix + sp.diags(np.where(negative, -diagonal, diagonal)))


def distribute(matrix, owned, comm):
    rows = sp.csr_matrix(matrix)[owned].sorted_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ([(rows.shape[0], matrix.shape[0])] * 2, csr=csr, comm=comm)


def share(rng, size, comm, empty=()):
    """This rank's rows of an uneven partition."""
    weights = rng.uniform(0.5, 1, comm.size)
    weights[list(empty)] = 0
    ends = np.rint(size * np.cumsum([0, *weights]) / weights.sum()).astype(int)
    return slice(ends[comm.rank], ends[comm.rank + 1])


def assert_solves(solver, matrix, owned, rng, units=1.0, tolerance=1e-5):
    """`solver` has factored diag(units) matrix diag(units)."""
    b = rng.normal(size=matrix.shape[0])
    expected = splu(sp.csc_matrix(matrix)).solve(b)
    given = (units * b)[owned]
    given.flags.writeable = False
    x = np.full(len(given), np.nan)
    solver.solve(given, x)
    error = x * np.broadcast_to(units, b.shape)[owned] - expected[owned]
    assert np.linalg.norm(error) <= tolerance * np.linalg.norm(expected)


def check(matrix, points, negative, rng, comm, empty=(), tolerance=1e-5):
    owned = share(rng, len(points), comm, empty)
    distributed = distribute(matrix, owned, comm)
    solver = Cholesky(distributed, points[owned], negative[owned] if negative.any() else None)
    solver.factor(distributed)
    assert_solves(solver, matrix, owned, rng, tolerance=tolerance)
    return solver


def cloud(rng, size, dimension, negative_share=0.0):
    points = rng.random((size, dimension))
    return points[np.argsort(points[:, 0])], rng.random(size) < negative_share


def definite_and_quasi_definite(rng, comm):
    for size, dimension, negative_share in [(1, 2, 0), (3, 3, 1), (40, 2, 0.5), (3000, 2, 0), (2000, 3, 0.4)]:
        points, negative = cloud(rng, size, dimension, negative_share)
        check(neighbour_matrix(rng, points, negative), points, negative, rng, comm)


def ranks_without_rows(rng, comm):
    points, negative = cloud(rng, 500, 2, 0.3)
    matrix = neighbour_matrix(rng, points, negative)
    for rank in range(comm.size):
        check(matrix, points, negative, rng, comm, empty=set(range(comm.size)) - {rank})
        check(matrix, points, negative, rng, comm, empty=[rank] if comm.size > 1 else [])


def scattered_partition(rng, comm):
    points, negative = cloud(rng, 700, 2, 0.3)
    rng.shuffle(points)
    check(neighbour_matrix(rng, points, negative), points, negative, rng, comm)


def periodic_and_disconnected(rng, comm):
    points, negative = cloud(rng, 1500, 2)
    check(neighbour_matrix(rng, points, negative, period=1), points, negative, rng, comm)
    for neighbours in (1, 2):
        check(neighbour_matrix(rng, points, negative, neighbours), points, negative, rng, comm)


def coordinates_that_mislead(rng, comm):
    points, negative = cloud(rng, 900, 3, 0.5)
    matrix = neighbour_matrix(rng, points, negative)
    for wrong in (0 * points, points.round(), rng.permutation(points), 1e200 * points, 1e-200 * points):
        check(matrix, wrong, negative, rng, comm)


def dense_fronts(rng, comm):
    size = 1100 if comm.size == 1 else 300
    points, negative = cloud(rng, size, 2, 0.5)
    entries = rng.normal(size=(size, size))
    check(dominant(sp.csr_matrix(entries + entries.T), negative), points, negative, rng, comm)


def any_units(rng, comm):
    points, negative = cloud(rng, 600, 2, 0.5)
    matrix, owned = neighbour_matrix(rng, points, negative), share(rng, 600, comm)
    units = 10 ** rng.uniform(-60, 60, 600)
    distributed = distribute(sp.diags(units) @ matrix @ sp.diags(units), owned, comm)
    solver = Cholesky(distributed, points[owned], negative[owned])
    solver.factor(distributed)
    assert_solves(solver, matrix, owned, rng, units)


def refactoring_after_failures(rng, comm):
    points, negative = cloud(rng, 600, 2, 0.3)
    matrix, owned = neighbour_matrix(rng, points, negative), share(rng, 600, comm)
    solver = Cholesky(distribute(matrix, owned, comm), points[owned], negative[owned])
    for row in [*range(0, 600, 199), *comm.allgather(owned.start)]:
        for spoiler in (-1, np.nan, np.inf):
            spoilt = matrix.copy()
            spoilt[row, row] *= spoiler
            if spoiler == -1:
                spoilt[row, row] *= 1e3
            with pytest.raises(NotDefinite):
                solver.factor(distribute(spoilt, owned, comm))
    with pytest.raises(RuntimeError, match="successful factor"):
        assert_solves(solver, matrix, owned, rng)
    with pytest.raises(ValueError, match="pattern"):
        solver.factor(distribute(neighbour_matrix(rng, points, negative, 4), owned, comm))
    for _ in range(2):
        matrix = neighbour_matrix(rng, points, negative)
        solver.factor(distribute(matrix, owned, comm))
        assert_solves(solver, matrix, owned, rng)


def unsymmetric_values(rng, comm):
    """The signs that it is told are wrong for half of the rows, which only the symmetric factorisation minds."""
    for size, dimension, neighbours in [(1, 2, 6), (40, 2, 6), (2000, 3, 6), (300, 2, 300)]:
        points, negative = cloud(rng, size, dimension, 0.5)
        matrix, owned = neighbour_matrix(rng, points, negative, neighbours), share(rng, size, comm)
        matrix.data *= rng.uniform(-1, 1, matrix.nnz)
        matrix = dominant(matrix, rng.random(size) < 0.5)
        distributed = distribute(matrix, owned, comm)
        solver = Cholesky(distributed, points[owned], negative[owned], symmetric=False)
        solver.factor(distributed)
        assert_solves(solver, matrix, owned, rng)


def many_right_hand_sides(rng, comm):
    """Columns of any size, of which one is zero and one is not a number."""
    for size, symmetric in [(1, True), (1500, True), (1500, False)]:
        points, negative = cloud(rng, size, 3, 0.4)
        matrix, owned = neighbour_matrix(rng, points, negative), share(rng, size, comm)
        if not symmetric:
            matrix.data *= rng.uniform(-1, 1, matrix.nnz)
            matrix = dominant(matrix, negative)
        distributed, reference = distribute(matrix, owned, comm), splu(sp.csc_matrix(matrix))
        solver = Cholesky(distributed, points[owned], negative[owned], symmetric)
        solver.factor(distributed)
        for count, decades in [(1, 0), (2, 100), (4, 0), (7, 100), (8, 0), (13, 0), (35, 100)]:
            b = rng.normal(size=(size, count)) * 10 ** rng.uniform(-decades, decades, count)
            b[:, 2:3], b[:, 5:6] = 0, np.nan
            expected, x = reference.solve(b), b[owned].copy()
            solver.solve(x, x)
            assert np.array_equal(np.isnan(x), np.isnan(expected[owned]))
            assert not (abs(x - expected[owned]) > 1e-5 * abs(expected).max(axis=0)).any()


def compact_factors(rng, comm):
    """They take little more than half the room, and serve right-hand sides of any size, on any rank."""
    points, negative = cloud(rng, 1500, 3, 0.4)
    symmetric, owned = neighbour_matrix(rng, points, negative), share(rng, 1500, comm)
    unsymmetric = symmetric.copy()
    unsymmetric.data *= rng.uniform(-1, 1, symmetric.nnz)
    for matrix in (symmetric, dominant(unsymmetric, negative)):
        distributed, reference = distribute(matrix, owned, comm), splu(sp.csc_matrix(matrix))
        solver = Cholesky(distributed, points[owned], negative[owned], matrix is symmetric)
        precise_bytes = comm.allreduce(solver.stored_bytes)
        solver.factor(distributed, compact=True)
        assert comm.allreduce(solver.stored_bytes) < 0.65 * precise_bytes
        b = rng.normal(size=(11, 1500)) * 10 ** rng.uniform(-200, 200, (11, 1))
        b[0, 1:], b[1, :-1] = 0, 0
        for count in (3, 5, 11):
            solutions = [np.empty_like(right[owned]) for right in b[:count]]
            solver.solve_each([right[owned] for right in b[:count]], solutions)
            for x, expected in zip(solutions, map(reference.solve, b)):
                assert (abs(x - expected[owned]) <= 2e-4 * abs(expected).max()).all()
        solver.factor(distributed)
        assert_solves(solver, matrix, owned, rng)


def duplicates(rng, comm):
    points, negative = cloud(rng, 800, 2, 0.3)
    first, owned = neighbour_matrix(rng, points, negative), share(rng, 800, comm)
    second = sp.csr_matrix(first + 5 * sp.diags(first.diagonal()))
    solver = Cholesky(distribute(first, owned, comm), points[owned], negative[owned])
    solver.factor(distribute(first, owned, comm))
    assert_solves(solver, first, owned, rng)
    other = solver.duplicate()
    other.factor(distribute(second, owned, comm))
    assert_solves(other, second, owned, rng)
    assert_solves(solver, first, owned, rng)
    for count in (2, 6):
        b = rng.normal(size=(2, count, 800))
        x = b[:, :, owned].copy()
        solve_side_by_side([solver, other], [list(x[0]), list(x[1])])
        for matrix, rights, solutions in zip((first, second), b, x):
            expected = splu(sp.csc_matrix(matrix)).solve(rights.T).T
            assert (abs(solutions - expected[:, owned]) <= 1e-5 * abs(expected).max()).all()


def ordered_by_vertices(rng, comm):
    for dimension, boxes, fields in (2, 24, 1), (2, 12, 2), (3, 5, 1):
        whole = (
            (builtin.square if dimension == 2 else builtin.cube)(boxes, 1.0, fields == 2) if comm.rank == 0 else None
        )
        space = Space(distributed.distribute(comm, whole), is_adapted=True)
        form = Mixed(space, Material(0.01))
        if fields == 1:
            matrix, negative = Assembler(space).assemble(cell_loop(space, partial(cells.mass, space))), None
        else:
            matrix, negative = form.preconditioning_matrix(1.0, False, None, ()), form.layout.is_auxiliary
        points = space.positions[: space.owned].repeat(fields, axis=0)
        of_edges = ends_of_rows(space) if fields == 1 else form.edge_ends
        plain, solver = (Cholesky(matrix, points, negative, ends=ends) for ends in (None, of_edges))
        assert comm.allreduce(solver.stored_bytes) < 1.15 * comm.allreduce(plain.stored_bytes)
        solver.factor(matrix)
        x, b = matrix.createVecs()
        x.array_w[:] = rng.normal(size=matrix.getSize()[0])[slice(*matrix.getOwnershipRange())]
        matrix.mult(x, b)
        solver.solve(b.array_r, b.array_w)
        assert abs(b.array_r - x.array_r).max() < 1e-3


def split_communicator(rng, comm):
    half = comm.Split(comm.rank % 2, -comm.rank)
    points, negative = cloud(rng, 400 + 100 * (comm.rank % 2), 2)
    check(neighbour_matrix(rng, points, negative), points, negative, rng, half)


CHECKS = [
    ordered_by_vertices,
    definite_and_quasi_definite,
    ranks_without_rows,
    scattered_partition,
    periodic_and_disconnected,
    coordinates_that_mislead,
    dense_fronts,
    any_units,
    refactoring_after_failures,
    unsymmetric_values,
    many_right_hand_sides,
    compact_factors,
    duplicates,
    split_communicator,
]

if __name__ == "__main__":
    for each in CHECKS:
        each(np.random.default_rng(1), MPI.COMM_WORLD)
    MPI.COMM_WORLD.Barrier()
    if MPI.COMM_WORLD.rank == 0:
        print(len(CHECKS), "checks passed")
