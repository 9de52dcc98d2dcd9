/* The facet terms of the interior penalty form, applied to a function without their matrix.
 *
 * For each batch of facets, `nodes` lists the cells on both sides, each with the facet's vertices first and in the same
 * order. `geometry` is [entry][lane]: for each side n·∇λₐ, a = 1..d, with n pointing out of that side; then |F|/sides
 * and |F| times the penalty. A wall has a second side with a geometry of zero.
 */
#include "batches.h"

/* Whether node i is on the facet, and so the same on both sides. */
INLINE int is_shared(int d, int i) { return i < d || (i > d && i <= d + d * (d - 1) / 2); }

INLINE void facet_loop(int d, long batches, const int *nodes, const lanes *geometry, double scale, const double *phi,
                       double *out) {
    const int n = node_count(d);
    for (long batch = 0; batch < batches; batch++, nodes += 2 * n * LANES, geometry += 2 * d + 2) {
        lanes values[MOST_NODES], result[MOST_NODES], jump[3] = {{0}}, jumps = {0}, bends = {0};
        UNROLLED for (int side = 0; side < 2; side++) {
            const lanes *normal = geometry + side * d;
            lanes outward[4] = {{0}}, slope[3];
            UNROLLED for (int i = 0; i < n; i++)
                if (side == 0 || !is_shared(d, i)) gather(1, nodes + (side * n + i) * LANES, phi, &values[i]);
            UNROLLED for (int v = 0; v <= d; v++) {
                slopes_at(d, v, values, slope);
                UNROLLED for (int a = 0; a < d; a++) outward[v] += normal[a] * slope[a];
            }
            UNROLLED for (int v = 0; v < d; v++) {
                jump[v] -= outward[v];
                bends += normal[v] * (outward[v + 1] - outward[0]);
            }
        }

        /* What multiplies [ψ_n] at each vertex, and ψ_nn on each side. The mean of λᵥ λw is (1 + δᵥw)/(d (d + 1)). */
        const lanes mean = geometry[2 * d] * (scale / d), penalty = geometry[2 * d + 1] * (scale / (d * (d + 1)));
        UNROLLED for (int v = 0; v < d; v++) jumps += jump[v];
        UNROLLED for (int v = 0; v < d; v++) jump[v] = mean * bends + penalty * (jump[v] + jumps);
        const lanes of_bend = mean * jumps;

        UNROLLED for (int side = 0; side < 2; side++) {
            const lanes *normal = geometry + side * d;
            lanes of_outward[4] = {{0}}, weight[3];
            UNROLLED for (int v = 0; v < d; v++) {
                of_outward[v] -= jump[v];
                of_outward[v + 1] += of_bend * normal[v];
                of_outward[0] -= of_bend * normal[v];
            }
            UNROLLED for (int i = 0; i < n; i++)
                if (side == 0 || !is_shared(d, i)) result[i] = (lanes){0};
            UNROLLED for (int v = 0; v <= d; v++) {
                UNROLLED for (int a = 0; a < d; a++) weight[a] = of_outward[v] * normal[a];
                add_slopes_at(d, v, weight, result);
            }
            UNROLLED for (int i = 0; i < n; i++)
                if (side == 1 || !is_shared(d, i)) scatter(1, nodes + (side * n + i) * LANES, &result[i], out);
        }
    }
}

/* out += scale ∫ {φ_nn}[ψ_n] + {ψ_nn}[φ_n] + penalty [φ_n][ψ_n]. */
VECTORISED void add_facet_terms(int d, long batches, const int *nodes, const lanes *geometry, double scale,
                                const double *phi, double *out) {
    if (d == 2) facet_loop(2, batches, nodes, geometry, scale, phi, out);
    else facet_loop(3, batches, nodes, geometry, scale, phi, out);
}
