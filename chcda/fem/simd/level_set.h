/* Marching simplices without branches: the measure of {u > 0} and of its boundary, for cells that the level crosses.
 *
 * On a piece u is linear. The share V(t) of the piece where u > t is a spline whose knots are the values at its
 * corners, and by the coarea formula the level's measure is −V′(0) |∇u| times that of the piece.
 */
#include <math.h>

#define MOST_LATTICE_POINTS 165

typedef long long truths __attribute__((vector_size(sizeof(lanes))));

/* A cell is cut into `pieces` equal simplices. `basis` has ψ at their `points`, and `corners` the points of each.
 * `slopes` takes the rises from a piece's first corner to ∂u/∂λₐ. Bit k of `facets` says that the piece's side opposite
 * a corner lies in the cell's facet λₖ = 0. `means` has the mean of ψ on each piece. */
typedef struct {
    long points, pieces;
    const double *basis, *slopes;
    const int *corners, *facets;
    const double *means;
} Subdivision;

INLINE lanes where(truths condition, lanes yes, lanes no) {
    return (lanes)(((truths)yes & condition) | ((truths)no & ~condition));
}

INLINE void put_larger_first(lanes *first, lanes *second) {
    const truths is_wrong = *first < *second;
    const lanes larger = where(is_wrong, *second, *first);
    *second = where(is_wrong, *first, *second), *first = larger;
}

/* V(0) and −V′(0). Lanes that a formula does not serve may divide by zero in it. */
INLINE void cut(int d, const lanes *values, lanes *share, lanes *density) {
    const lanes zero = {0};
    lanes u[4];
    UNROLLED for (int k = 0; k <= d; k++) u[k] = values[k];
    UNROLLED for (int last = d; last > 0; last--)
        UNROLLED for (int k = 0; k < last; k++) put_larger_first(u + k, u + k + 1);

    /* One corner alone on its side: the first, or else the last. */
    const truths is_first = u[1] <= 0;
    const lanes lone = where(is_first, u[0], u[d]), across = 1 / (u[0] - u[d]);
    lanes part = across;
    UNROLLED for (int k = 1; k < d; k++) part *= lone / (lone - u[k]);
    *share = where(is_first, part * lone, 1 + part * lone), *density = (double)d * part;
    if (d == 3) {
        const truths is_two = ~is_first & (u[2] <= 0);
        const lanes middle = 1 / (u[1] - u[2]), ac = u[0] / (u[0] - u[2]), bd = u[1] / (u[1] - u[3]);
        const lanes ad = u[0] * across, bc = u[1] * middle;
        *share = where(is_two, ad * (ac + (1 - ac) * bc) + (1 - ad) * bc * bd, *share);
        *density = where(is_two, -3 * across * middle * (ac * u[2] + bd * u[3]), *density);
    }
    *share = where(u[d] > 0, zero + 1, where(u[0] > 0, *share, zero));
    *density = where((u[0] > 0) & (u[d] <= 0), *density, zero);
}

/* Whether u is positive at one corner alone, and zero on the wall opposite. Such a level is no interface. */
INLINE truths runs_along_wall(int d, const lanes *u, const int *facets, truths walls) {
    truths found = {0};
    UNROLLED for (int k = 0; k <= d; k++) {
        truths here = (walls & facets[k]) != 0;
        UNROLLED for (int j = 0; j <= d; j++)
            if (j != k) here &= u[j] == 0;
        found |= here;
    }
    return found;
}

INLINE void level_loop(int d, const Subdivision *parts, long count, const int *cells, const int *cell_nodes,
                       const double *volumes, const double *gradients, const int *walls, const double *u, double *out,
                       double *integrals) {
    const int n = node_count(d);
    for (long first = 0; first < count; first += LANES) {
        lanes nodal[MOST_NODES], directions[3][3], values[MOST_LATTICE_POINTS], shares = {0}, levels = {0};
        lanes of_basis[MOST_NODES] = {{0}};
        truths on_walls;
        int has_walls = 0;
        for (int lane = 0; lane < LANES; lane++) {
            const long cell = cells[first + lane < count ? first + lane : first];
            /* An exact scaling, so that no square leaves the range of numbers. */
            double largest = 0;
            int exponent;
            for (int i = 0; i < n; i++) largest = fmax(largest, fabs(u[cell_nodes[cell * n + i]]));
            frexp(fmax(largest, 1e-300), &exponent);
            const double scale = ldexp(1, -exponent);
            for (int i = 0; i < n; i++) nodal[i][lane] = scale * u[cell_nodes[cell * n + i]];
            for (int a = 0; a < d; a++)
                for (int x = 0; x < d; x++) directions[a][x][lane] = gradients[(cell * (d + 1) + a + 1) * d + x];
            has_walls |= on_walls[lane] = walls[cell];
        }
        ROLLED for (int p = 0; p < parts->points; p++) {
            lanes sum = {0};
            UNROLLED for (int i = 0; i < n; i++) sum += parts->basis[p * n + i] * nodal[i];
            values[p] = sum;
        }
        ROLLED for (int piece = 0; piece < parts->pieces; piece++) {
            lanes at[4], gradient[3] = {{0}}, steepness = {0}, share, density;
            UNROLLED for (int k = 0; k <= d; k++) at[k] = values[parts->corners[piece * (d + 1) + k]];
            UNROLLED for (int a = 0; a < d; a++) {
                lanes slope = {0};
                UNROLLED for (int k = 0; k < d; k++)
                    slope += parts->slopes[(piece * d + a) * d + k] * (at[k + 1] - at[0]);
                UNROLLED for (int x = 0; x < d; x++) gradient[x] += slope * directions[a][x];
            }
            UNROLLED for (int x = 0; x < d; x++) steepness += gradient[x] * gradient[x];
            cut(d, at, &share, &density);
            if (has_walls)
                density = where(runs_along_wall(d, at, parts->facets + piece * (d + 1), on_walls), (lanes){0}, density);
            shares += share, levels += density * square_root(steepness);
            if (integrals) UNROLLED for (int i = 0; i < n; i++) of_basis[i] += share * parts->means[piece * n + i];
        }
        for (int lane = 0; lane < LANES && first + lane < count; lane++) {
            const double volume = volumes[cells[first + lane]] / parts->pieces;
            out[0] += volume * shares[lane], out[1] += volume * levels[lane];
            for (int i = 0; integrals && i < n; i++) integrals[(first + lane) * n + i] = volume * of_basis[i][lane];
        }
    }
}

/* Adds both measures, over the listed cells. Bit k of `walls` says that a cell's facet λₖ = 0 is a wall.
 * Unless `integrals` is null, it gets ∫ψ over the set in each of these cells. */
KERNEL(measure_level_set)(int d, const Subdivision *parts, long count, const int *cells, const int *cell_nodes,
                          const double *volumes, const double *gradients, const int *walls, const double *u,
                          double *out, double *integrals) {
    if (d == 2) level_loop(2, parts, count, cells, cell_nodes, volumes, gradients, walls, u, out, integrals);
    else level_loop(3, parts, count, cells, cell_nodes, volumes, gradients, walls, u, out, integrals);
}
