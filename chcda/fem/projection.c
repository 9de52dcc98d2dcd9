/* The kernels of the L² projection between nested meshes. projection.py has the method.
 *
 * A node has the values of four functions side by side, in one vector.
 */
#include <math.h>

#include "support/simd.h"

typedef double Pack __attribute__((vector_size(32), aligned(8)));

enum { MOST_NODES = 10 };
/* The corners that each node lies midway between, in VTK's order. */
static const int ENDS[2][MOST_NODES][2] = {
    {{0, 0}, {1, 1}, {2, 2}, {0, 1}, {1, 2}, {2, 0}},
    {{0, 0}, {1, 1}, {2, 2}, {3, 3}, {0, 1}, {1, 2}, {2, 0}, {0, 3}, {1, 3}, {2, 3}}};

INLINE int nodes_of(int d) { return (d + 1) * (d + 2) / 2; }

/* The coarse cell's basis at the nodes of a fine one that lies `depth` levels below it: values[fine node][function].
 * The barycentric coordinates of the fine corners are multiples of 2^-depth, so rounding to those makes them exact. */
INLINE void nested_basis(int d, const double *coarse, const double *fine, long depth, double values[][MOST_NODES]) {
    double edges[3][3] = {{0}, {0}, {0, 0, 1}}, cofactors[3][3], corners[4][4];
    for (int k = 0; k < d; k++)
        for (int x = 0; x < d; x++) edges[k][x] = coarse[(k + 1) * d + x] - coarse[x];
    for (int k = 0; k < 3; k++)
        for (int x = 0; x < 3; x++)
            cofactors[k][x] = edges[(k + 1) % 3][(x + 1) % 3] * edges[(k + 2) % 3][(x + 2) % 3] -
                              edges[(k + 1) % 3][(x + 2) % 3] * edges[(k + 2) % 3][(x + 1) % 3];
    double determinant = 0;
    for (int x = 0; x < d; x++) determinant += edges[0][x] * cofactors[0][x];
    const double steps = (double)(1L << depth), scale = steps / determinant, step = 1 / steps;
    for (int corner = 0; corner <= d; corner++) {
        corners[corner][0] = 1;
        for (int k = 0; k < d; k++) {
            double product = 0;
            for (int x = 0; x < d; x++) product += cofactors[k][x] * (fine[corner * d + x] - coarse[x]);
            corners[corner][0] -= corners[corner][k + 1] = rint(product * scale) * step;
        }
    }
    for (int node = 0; node < nodes_of(d); node++) {
        double at[4];
        for (int k = 0; k <= d; k++) at[k] = (corners[ENDS[d - 2][node][0]][k] + corners[ENDS[d - 2][node][1]][k]) / 2;
        for (int k = 0; k <= d; k++) values[node][k] = at[k] * (2 * at[k] - 1);
        for (int k = d + 1; k < nodes_of(d); k++) values[node][k] = 4 * at[ENDS[d - 2][k][0]] * at[ENDS[d - 2][k][1]];
    }
}

/* The pairs of an old and a new cell that overlap, and the nodes and corners of the cells of both meshes. */
typedef struct {
    long count;
    const long *old, *new, *depths;
    const int *old_nodes, *new_nodes;
    const double *old_corners, *new_corners;
} Pairs;

typedef struct {
    const int *old_nodes, *new_nodes;
    long depth;
    double basis[MOST_NODES][MOST_NODES];
} Pair;

INLINE void read_pair(int d, const Pairs *pairs, long i, Pair *pair) {
    const double *old = pairs->old_corners + pairs->old[i] * d * (d + 1);
    const double *new = pairs->new_corners + pairs->new[i] * d * (d + 1);
    pair->old_nodes = pairs->old_nodes + pairs->old[i] * nodes_of(d);
    pair->new_nodes = pairs->new_nodes + pairs->new[i] * nodes_of(d);
    pair->depth = pairs->depths[i];
    const int is_finer = pair->depth > 0;
    nested_basis(d, is_finer ? old : new, is_finer ? new : old, is_finer ? pair->depth : -pair->depth, pair->basis);
}

INLINE Pack combined(int d, const double *weights, const Pack *values, const int *nodes) {
    Pack sum = {0};
    for (int k = 0; k < nodes_of(d); k++) sum += weights[k] * values[nodes[k]];
    return sum;
}

INLINE void find_sources(int d, const Pairs *pairs, int *sources) {
    for (long i = 0; i < pairs->count; i++) {
        if (pairs->depths[i] > 0) continue;
        Pair pair;
        read_pair(d, pairs, i, &pair);
        /* Each node of a cell is a node of one of its descendants, and only there is its basis function 1. */
        for (int old = 0; old < nodes_of(d); old++) {
            int new = -1;
            for (int k = 0; k < nodes_of(d); k++) new = pair.basis[old][k] == 1 ? k : new;
            if (new >= 0) sources[pair.new_nodes[new]] = pair.old_nodes[old];
        }
    }
}

/* Sets the old node that lies at each node of the new cells that stayed or were coarsened. */
VECTORISED void find_old_nodes(int d, const Pairs *pairs, int *sources) {
    if (d == 2) find_sources(2, pairs, sources);
    else find_sources(3, pairs, sources);
}

INLINE void interpolate(int d, const Pairs *pairs, const int *sources, const Pack *before, Pack *after) {
    for (long i = 0; i < pairs->count; i++) {
        if (pairs->depths[i] <= 0) continue;
        Pair pair;
        read_pair(d, pairs, i, &pair);
        for (int k = 0; k < nodes_of(d); k++)
            if (sources[pair.new_nodes[k]] < 0)
                after[pair.new_nodes[k]] = combined(d, pair.basis[k], before, pair.old_nodes);
    }
}

/* Sets the values at the nodes of the new cells to those of the old functions. `sources` is -1 where none was found. */
VECTORISED void interpolate_nested(int d, const Pairs *pairs, long nodes, const int *sources, const Pack *before,
                                   Pack *after) {
    for (long node = 0; node < nodes; node++)
        if (sources[node] >= 0) after[node] = before[sources[node]];
    if (d == 2) interpolate(2, pairs, sources, before, after);
    else interpolate(3, pairs, sources, before, after);
}

INLINE void add_moments(int d, const Pairs *pairs, const double *volumes, const double *mass, const Pack *before,
                        const Pack *after, Pack *moments) {
    const int n = nodes_of(d);
    for (long i = 0; i < pairs->count; i++) {
        if (pairs->depths[i] >= 0) continue;
        Pair pair;
        read_pair(d, pairs, i, &pair);
        const double volume = volumes[pairs->new[i]] / (double)(1L << -pair.depth);
        Pack gaps[MOST_NODES], weighted[MOST_NODES];
        for (int j = 0; j < n; j++)
            gaps[j] = before[pair.old_nodes[j]] - combined(d, pair.basis[j], after, pair.new_nodes);
        for (int j = 0; j < n; j++) {
            weighted[j] = (Pack){0};
            for (int k = 0; k < n; k++) weighted[j] += mass[j * n + k] * gaps[k];
            weighted[j] *= volume;
        }
        for (int k = 0; k < n; k++)
            for (int j = 0; j < n; j++) moments[pair.new_nodes[k]] += pair.basis[j][k] * weighted[j];
    }
}

/* Adds ∫ (before − after) ψ over the coarsened cells to each new node. `mass` is the mass matrix of a cell of
 * measure 1. */
VECTORISED void add_lost_moments(int d, const Pairs *pairs, const double *volumes, const double *mass,
                                 const Pack *before, const Pack *after, Pack *moments) {
    if (d == 2) add_moments(2, pairs, volumes, mass, before, after, moments);
    else add_moments(3, pairs, volumes, mass, before, after, moments);
}

INLINE void add_products(int n, long cells, const int *nodes, const double *volumes, const double *matrix,
                         const Pack *given, Pack *sums) {
    for (long cell = 0; cell < cells; cell++, nodes += n) {
        Pack values[MOST_NODES];
        for (int k = 0; k < n; k++) values[k] = given[nodes[k]];
        for (int j = 0; j < n; j++) {
            Pack sum = matrix[j * n] * values[0];
            for (int k = 1; k < n; k++) sum += matrix[j * n + k] * values[k];
            sums[nodes[j]] += volumes[cell] * sum;
        }
    }
}

/* Adds the product of `given` with the matrix whose element matrices are each cell's measure times `matrix`. */
VECTORISED void add_cell_products(int d, long cells, const int *nodes, const double *volumes,
                                  const double *restrict matrix, const Pack *restrict given, Pack *restrict sums) {
    if (d == 2) add_products(6, cells, nodes, volumes, matrix, given, sums);
    else add_products(10, cells, nodes, volumes, matrix, given, sums);
}

/* step ← kept × step + factor × scales × residual, and then solution ← solution + step, if there is one. */
VECTORISED void chebyshev_step(long nodes, double kept, double factor, const double *scales, const Pack *residual,
                               Pack *step, Pack *solution) {
    for (long node = 0; node < nodes; node++) {
        step[node] = (kept ? kept * step[node] : (Pack){0}) + factor * scales[node] * residual[node];
        if (solution) solution[node] += step[node];
    }
}

/* From up to four functions, each in its own array, to one vector a node, which zeros fill up. */
void pack_functions(int count, long nodes, const double *const *functions, double *packs) {
    for (long node = 0; node < nodes; node++)
        for (int k = 0; k < 4; k++) packs[4 * node + k] = k < count ? functions[k][node] : 0;
}
