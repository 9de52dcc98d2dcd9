/* Integrals of a quadratic function φ over simplices, vectorised across cells.
 *
 * Cells come in batches of LANES. For each batch, `nodes` is [node of the cell][lane] and `geometry` is [entry][lane]:
 * the measure |K|, then the upper triangle of |K| ∇λₐ·∇λᵦ for a, b = 1..d. Spare lanes have a geometry of zero.
 * `rule` has a row for each quadrature point: the basis functions there, then what each kernel says.
 */
#include "simd.h"
#include <string.h>

#define LANES 8
#define MOST_NODES 10
#define UNROLLED _Pragma("GCC unroll 16")

typedef double lanes __attribute__((vector_size(LANES * sizeof(double)), aligned(sizeof(double))));

/* The node between two vertices, less the number of vertices. */
static const int EDGE[4][4] = {{-1, 0, 2, 3}, {0, -1, 1, 4}, {2, 1, -1, 5}, {3, 4, 5, -1}};

INLINE int node_count(int d) { return (d + 1) * (d + 2) / 2; }
INLINE int geometry_count(int d) { return 1 + d * (d + 1) / 2; }
/* The place of (a, b) in the packed upper triangle of a symmetric matrix. */
INLINE int packed(int a, int b) { return a < b ? b * (b + 1) / 2 + a : a * (a + 1) / 2 + b; }

INLINE void gather(int n, const int *nodes, const double *phi, lanes *values) {
    UNROLLED for (int i = 0; i < n; i++) {
        const int *at = nodes + i * LANES;
        values[i] = (lanes){phi[at[0]], phi[at[1]], phi[at[2]], phi[at[3]],
                            phi[at[4]], phi[at[5]], phi[at[6]], phi[at[7]]};
    }
}

INLINE void scatter(int n, const int *nodes, const lanes *values, double *out) {
    for (int i = 0; i < n; i++)
        UNROLLED for (int lane = 0; lane < LANES; lane++) out[nodes[i * LANES + lane]] += values[i][lane];
}

INLINE void combine(int n, const double *coefficients, const lanes *values, lanes *sum) {
    *sum = coefficients[0] * values[0];
    UNROLLED for (int i = 1; i < n; i++) *sum += coefficients[i] * values[i];
}

/* ∇φ is linear, so its values at the vertices v give it: ∇φ(v) = Σₐ slope[v][a] ∇λₐ, flux[v][a] = |K| ∇φ(v)·∇λₐ. */
INLINE void vertex_gradients(int d, const lanes *phi, const lanes *metric, lanes slope[4][3], lanes flux[4][3]) {
    UNROLLED for (int v = 0; v <= d; v++) {
        lanes along[4];
        UNROLLED for (int k = 0; k <= d; k++) along[k] = k == v ? 3 * phi[v] : 4 * phi[d + 1 + EDGE[v][k]] - phi[k];
        UNROLLED for (int a = 0; a < d; a++) slope[v][a] = along[a + 1] - along[0];
        UNROLLED for (int a = 0; a < d; a++) {
            flux[v][a] = metric[packed(a, 0)] * slope[v][0];
            UNROLLED for (int b = 1; b < d; b++) flux[v][a] += metric[packed(a, b)] * slope[v][b];
        }
    }
}

INLINE void diffusion_loop(int d, long batches, const int *nodes, const lanes *geometry, int points, const double *rule,
                           const double *mass, double quadratic, double constant, const double *phi, const double *u,
                           double *out) {
    const int n = node_count(d);
    for (long batch = 0; batch < batches; batch++, nodes += n * LANES, geometry += geometry_count(d)) {
        lanes values[MOST_NODES], result[MOST_NODES], moments[MOST_NODES], slope[4][3], flux[4][3];
        gather(n, nodes, phi, values);

        /* moments[v, w] is the mean of (quadratic φ² + constant) λᵥ λw. */
        UNROLLED for (int v = 0; v <= d; v++)
            UNROLLED for (int w = v; w <= d; w++)
                moments[packed(v, w)] = (lanes){0} + constant * (1 + (v == w)) / ((d + 1) * (d + 2));
        for (int q = 0; q < points; q++) {
            const double *row = rule + 2 * n * q;
            lanes value;
            combine(n, row, values, &value);
            const lanes square = quadratic * value * value;
            UNROLLED for (int pair = 0; pair < n; pair++) moments[pair] += row[n + pair] * square;
        }

        vertex_gradients(d, values, geometry + 1, slope, flux);
        gather(n, nodes, u, values);
        UNROLLED for (int i = 0; i < n; i++) {
            combine(n, mass + i * n, values, &result[i]);
            result[i] *= geometry[0];
        }
        UNROLLED for (int w = 0; w <= d; w++) {
            lanes along[4] = {{0}};
            UNROLLED for (int a = 0; a < d; a++) {
                UNROLLED for (int v = 0; v <= d; v++) along[a + 1] += moments[packed(v, w)] * flux[v][a];
                along[0] -= along[a + 1];
            }
            UNROLLED for (int k = 0; k <= d; k++) {
                result[k] += (k == w ? 3.0 : -1.0) * along[k];
                if (k != w) result[d + 1 + EDGE[w][k]] += 4 * along[k];
            }
        }
        scatter(n, nodes, result, out);
    }
}

/* out += ∫ (quadratic φ² + constant) ∇φ·∇ψ + u ψ. A row of `rule` ends with weight λᵥ λw, packed. */
VECTORISED void add_diffusion(int d, long batches, const int *nodes, const lanes *geometry, int points,
                              const double *rule, const double *mass, double quadratic, double constant,
                              const double *phi, const double *u, double *out) {
    if (d == 2) diffusion_loop(2, batches, nodes, geometry, points, rule, mass, quadratic, constant, phi, u, out);
    else diffusion_loop(3, batches, nodes, geometry, points, rule, mass, quadratic, constant, phi, u, out);
}

INLINE void cube_loop(int d, long batches, const int *nodes, const lanes *geometry, int points, const double *rule,
                      double scale, const double *phi, double *out) {
    const int n = node_count(d);
    for (long batch = 0; batch < batches; batch++, nodes += n * LANES, geometry += geometry_count(d)) {
        lanes values[MOST_NODES], result[MOST_NODES];
        gather(n, nodes, phi, values);
        UNROLLED for (int i = 0; i < n; i++) result[i] = (lanes){0};
        for (int q = 0; q < points; q++) {
            const double *row = rule + (n + 1) * q;
            lanes value;
            combine(n, row, values, &value);
            const lanes term = value * value * value * row[n];
            UNROLLED for (int i = 0; i < n; i++) result[i] += row[i] * term;
        }
        UNROLLED for (int i = 0; i < n; i++) result[i] *= scale * geometry[0];
        scatter(n, nodes, result, out);
    }
}

/* out += scale ∫ φ³ ψ. A row of `rule` ends with the weight. */
VECTORISED void add_cube(int d, long batches, const int *nodes, const lanes *geometry, int points,
                         const double *rule, double scale, const double *phi, double *out) {
    if (d == 2) cube_loop(2, batches, nodes, geometry, points, rule, scale, phi, out);
    else cube_loop(3, batches, nodes, geometry, points, rule, scale, phi, out);
}

INLINE void integrals_loop(int d, long batches, const int *nodes, const lanes *geometry, int points, const double *rule,
                           const double *phi, double *out) {
    const int n = node_count(d);
    lanes totals[3] = {{0}};
    for (long batch = 0; batch < batches; batch++, nodes += n * LANES, geometry += geometry_count(d)) {
        lanes values[MOST_NODES], slope[4][3], flux[4][3], squares = {0}, wells = {0}, gradients = {0};
        gather(n, nodes, phi, values);
        for (int q = 0; q < points; q++) {
            const double *row = rule + (n + 1) * q;
            lanes value;
            combine(n, row, values, &value);
            const lanes square = value * value;
            squares += row[n] * square;
            wells += row[n] * (square - 1) * (square - 1);
        }
        vertex_gradients(d, values, geometry + 1, slope, flux);
        /* The mean of λᵥ λw is (1 + δᵥw) / ((d + 1)(d + 2)). */
        UNROLLED for (int a = 0; a < d; a++) {
            lanes slopes = {0}, fluxes = {0};
            UNROLLED for (int v = 0; v <= d; v++) {
                slopes += slope[v][a];
                fluxes += flux[v][a];
                gradients += slope[v][a] * flux[v][a];
            }
            gradients += slopes * fluxes;
        }
        totals[0] += geometry[0] * squares;
        totals[1] += geometry[0] * wells;
        totals[2] += gradients * (1.0 / ((d + 1) * (d + 2)));
    }
    memset(out, 0, 3 * sizeof(double));
    for (int i = 0; i < 3; i++)
        for (int lane = 0; lane < LANES; lane++) out[i] += totals[i][lane];
}

/* out = ∫ φ², ∫ (φ² − 1)², ∫ |∇φ|². A row of `rule` ends with the weight. */
VECTORISED void integrate(int d, long batches, const int *nodes, const lanes *geometry, int points, const double *rule,
                          const double *phi, double *out) {
    if (d == 2) integrals_loop(2, batches, nodes, geometry, points, rule, phi, out);
    else integrals_loop(3, batches, nodes, geometry, points, rule, phi, out);
}
