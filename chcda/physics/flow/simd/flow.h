/* The cell integrals of two-phase flow, with Taylor-Hood elements: the velocity w is quadratic, the pressure p linear.
 *
 *   balance of φ:   transport b(w, φ, ψ)
 *   momentum:       (ρ (shift w − lagged + convection (w·∇w + ½ w ∇·w)) − mass_flux m ∇μ·∇w + γ w − weight g, v)
 *                   + (η (∇w + ∇wᵀ), ∇v) + pressure (∇p, v) − capillarity b(v, φ, μ)
 *                   + grad_div h² (ρ ∇·(shift w − lagged) + γ ∇·w, ∇·v)
 *   continuity:     pressure (w, ∇q)
 *
 * b(w, φ, ψ) = −(φ w, ∇Iψ) + (w·∇φ, ψ − Iψ) stands for (w·∇φ, ψ), where Iψ is linear between the vertices of a cell.
 * It is 0 for a constant ψ, so mass is kept and a uniform μ drives no flow. For a constant φ it is the equation of
 * continuity, so the pure phases stay uniform although ∇·w is not 0 at each point. Its two uses cancel in the energy.
 *
 * The last term of the momentum is 0 for the exact flow. Without it, the part of a force that is a gradient and that no
 * linear pressure can balance would drive a false flow, of order h where there is no viscosity. h⁻² is Σ |∇λ|².
 *
 * Functions are held in the hierarchical basis: λᵥ for the vertices, and 4 λᵥ λw for the edges.
 */
#include <float.h>
#include <string.h>

#include "fem/simd/lanes.h"

enum { MOST_NODES = 10, MOST_ENTRIES = 5 * MOST_NODES + 4 };
typedef long long Flags __attribute__((vector_size(sizeof(lanes))));

#define EACH(index, count) _Pragma("GCC unroll 10") for (int index = 0; index < (count); index++)
#define IN_EACH_DIMENSION(loop, ...) (cells->dimension == 2 ? loop(2, __VA_ARGS__) : loop(3, __VA_ARGS__))

/* As in fluid.py, and then the constants of μ = typical_slope φ + ε ν. */
typedef struct {
    double density[2], viscosity[2], weight[2], drag, shift, convection, mass_flux, transport, capillarity, pressure;
    double grad_div, gravity[3], typical_slope, epsilon;
} Coefficients;

/* A row of `rule` has a point's weight and its hierarchical basis. A cell's `geometry` is its volume and the gradients
 * of its λ. The cells' tables are in batches, as fem/lanes.py makes them, so spare lanes have no volume. */
typedef struct {
    long dimension, count, points;
    const int *nodes, *vertices;
    const lanes *geometry;
    const double *rule;
} Cells;

/* Functions in their local form, of which `both` has φ and ν side by side. One that is NULL is 0, or for m is 1. */
typedef struct {
    const double *both, *velocity, *pressure, *lagged, *mobility;
} Fields;

/* LANES cells. Their `entries` are φ and ν by node, then w by node, then p. A residual has the same order. */
typedef struct {
    const int *nodes, *vertices;
    lanes volume, gradient[4][3], entries[MOST_ENTRIES], lagged[3 * MOST_NODES], mobility[MOST_NODES];
} Batch;

static const int ENDS[6][2] = {{0, 1}, {1, 2}, {2, 0}, {0, 3}, {1, 3}, {2, 3}};

INLINE int node_count(int d) { return (d + 1) * (d + 2) / 2; }
INLINE int edge_count(int d) { return d * (d + 1) / 2; }
INLINE int first_pressure(int d) { return (2 + d) * node_count(d); }
INLINE int entry_count(int d) { return first_pressure(d) + d + 1; }

/* The `fields` values at each of a cell's `count` nodes. */
INLINE void gather_fields(const int *nodes, int count, int fields, const double *function, lanes *values) {
    if (!function) {
        memset(values, 0, count * fields * sizeof(lanes));
        return;
    }
    ROLLED for (int i = 0; i < count; i++, nodes += LANES, values += fields) {
        if (fields == 2) {
            gather_pairs(1, nodes, (const pair *)function, values, values + 1);
            continue;
        }
        EACH(a, fields) {
            pair pairs[LANES / 2];
            const double *own = function + a;
            EACH(k, LANES / 2)
                pairs[k] = (pair){own[fields * (long)nodes[2 * k]], own[fields * (long)nodes[2 * k + 1]]};
            values[a] = joined(pairs);
        }
    }
}

/* Adds the first `fields` of the `width` values that each node has. */
INLINE void scatter_fields(const int *nodes, int count, int fields, int width, const lanes *values, double *out) {
    if (!out) return;
    ROLLED for (int i = 0; i < count; i++, nodes += LANES, values += width) {
        if (fields == 2) scatter_pairs(1, nodes, values, values + 1, (pair *)out);
        else EACH(lane, LANES) EACH(a, fields) out[(long)fields * nodes[lane] + a] += values[a][lane];
    }
}

/* The batch that begins at the cell `first`. The balance of φ alone does not need the `rest` of the fields. */
INLINE void load(int d, const Cells *cells, const Fields *fields, long first, int rest, Batch *batch) {
    const int n = node_count(d);
    const lanes *geometry = cells->geometry + first / LANES * (1 + (d + 1) * d);
    batch->nodes = cells->nodes + first * n, batch->vertices = cells->vertices + first * (d + 1);
    batch->volume = geometry[0];
    EACH(v, d + 1) EACH(a, d) batch->gradient[v][a] = geometry[1 + v * d + a];
    gather_fields(batch->nodes, n, 2, fields->both, batch->entries);
    gather_fields(batch->nodes, n, d, fields->velocity, batch->entries + 2 * n);
    if (!rest) return;
    gather_fields(batch->vertices, d + 1, 1, fields->pressure, batch->entries + first_pressure(d));
    gather_fields(batch->nodes, n, d, fields->lagged, batch->lagged);
    if (fields->mobility) gather_fields(batch->nodes, n, 1, fields->mobility, batch->mobility);
}

INLINE void to_hierarchical(int d, const lanes *nodal, int stride, lanes *f) {
    EACH(v, d + 1) f[v] = nodal[v * stride];
    EACH(e, edge_count(d)) f[d + 1 + e] = nodal[(d + 1 + e) * stride] - (f[ENDS[e][0]] + f[ENDS[e][1]]) / 2;
}

/* Its transpose, for integrals against the basis. */
INLINE void to_nodal_tests(int d, const lanes *tested, int stride, lanes *nodal) {
    EACH(i, node_count(d)) nodal[i * stride] = tested[i];
    EACH(e, edge_count(d)) EACH(end, 2) nodal[ENDS[e][end] * stride] -= tested[d + 1 + e] / 2;
}

/* ∇If, which is exactly 0 for a constant. */
INLINE void linear_gradient(int d, const Batch *batch, const lanes *f, lanes *gradient) {
    EACH(a, d) {
        gradient[a] = (lanes){0};
        EACH(v, d) gradient[a] += (f[v + 1] - f[0]) * batch->gradient[v + 1][a];
    }
}

/* ∇f is linear, so its values at the vertices give it: slopes[axis][vertex]. */
INLINE void vertex_gradients(int d, const Batch *batch, const lanes *f, lanes slopes[3][4]) {
    lanes linear[3];
    linear_gradient(d, batch, f, linear);
    EACH(a, d) {
        EACH(v, d + 1) slopes[a][v] = linear[a];
        EACH(e, edge_count(d)) EACH(end, 2)
            slopes[a][ENDS[e][end]] += 4 * f[d + 1 + e] * batch->gradient[ENDS[e][1 - end]][a];
    }
}

/* *value = Σ basis[i] f[i]. */
INLINE void evaluate(int count, const double *basis, const lanes *f, lanes *value) {
    *value = basis[0] * f[0];
    EACH(i, count - 1) *value += basis[i + 1] * f[i + 1];
}

/* The share of the phase of high φ, between 0 and 1. */
INLINE void share_of_phase(const lanes *phi, lanes *share) {
    const lanes one = (lanes){0} + 1, raw = (*phi + 1) / 2;
    const Flags above = (Flags)(raw > one);
    *share = (lanes)((((Flags)raw & ~above) | ((Flags)one & above)) & (Flags)(raw > 0));
}

#define IN_THE_MIXTURE(pair, share) ((pair)[0] + ((pair)[1] - (pair)[0]) * (share))

INLINE void transport_in_cell(int d, const Cells *cells, const Coefficients *k, const Batch *batch, lanes *out) {
    const int n = node_count(d);
    lanes phi[MOST_NODES], w[3][MOST_NODES], slopes[3][4], flux[3] = {{0}}, tested[MOST_NODES] = {{0}};
    to_hierarchical(d, batch->entries, 2, phi);
    EACH(a, d) to_hierarchical(d, batch->entries + 2 * n + a, d, w[a]);
    vertex_gradients(d, batch, phi, slopes);
    for (const double *row = cells->rule; row < cells->rule + cells->points * (1 + n); row += 1 + n) {
        lanes value, velocity, slope, along = {0};
        evaluate(n, row + 1, phi, &value);
        EACH(a, d) {
            evaluate(n, row + 1, w[a], &velocity), evaluate(d + 1, row + 1, slopes[a], &slope);
            velocity *= row[0];
            flux[a] += value * velocity, along += slope * velocity;
        }
        EACH(e, edge_count(d)) tested[d + 1 + e] += row[d + 2 + e] * along;
    }
    EACH(v, d + 1) EACH(a, d) tested[v] -= flux[a] * batch->gradient[v][a];
    EACH(i, n) tested[i] *= k->transport * batch->volume, out[2 * i + 1] = (lanes){0};
    to_nodal_tests(d, tested, 2, out);
}

/* Sets the entries of momentum and of continuity. */
INLINE void momentum_in_cell(int d, const Cells *cells, const Coefficients *k, const Batch *batch, int has_mobility,
                             lanes *out) {
    const int n = node_count(d), has_inertia = k->density[0] != 0 || k->density[1] != 0;
    lanes phi[MOST_NODES], mu[MOST_NODES], mobility[MOST_NODES], w[3][MOST_NODES], rate[3][MOST_NODES];
    lanes of_phi[3][4], of_mu[3][4], of_w[3][3][4], of_linear_mu[3], of_pressure[3];
    to_hierarchical(d, batch->entries, 2, phi), to_hierarchical(d, batch->entries + 1, 2, mu);
    EACH(i, n) mu[i] = k->typical_slope * phi[i] + k->epsilon * mu[i];
    to_hierarchical(d, has_mobility ? batch->mobility : batch->entries, 1, mobility);
    EACH(a, d) {
        to_hierarchical(d, batch->entries + 2 * n + a, d, w[a]), to_hierarchical(d, batch->lagged + a, d, rate[a]);
        EACH(i, n) rate[a][i] = k->shift * w[a][i] - rate[a][i];
        vertex_gradients(d, batch, w[a], of_w[a]);
    }
    vertex_gradients(d, batch, phi, of_phi), vertex_gradients(d, batch, mu, of_mu);
    linear_gradient(d, batch, mu, of_linear_mu);
    linear_gradient(d, batch, batch->entries + first_pressure(d), of_pressure);

    lanes of_rate[3][4], spreading[4] = {{0}}, spreading_rate[4] = {{0}}, inverse_area = {0};
    EACH(a, d) {
        vertex_gradients(d, batch, rate[a], of_rate);
        EACH(v, d + 1) {
            spreading[v] += of_w[a][a][v], spreading_rate[v] += of_rate[a][v];
            inverse_area += batch->gradient[v][a] * batch->gradient[v][a];
        }
    }
    const lanes grad_div = k->grad_div / (inverse_area + FLT_MIN); /* finite in spare lanes */

    /* `viscous` has the integrals of η λᵥ λw, which with the gradients at the vertices give the stress's. */
    lanes tested[3][MOST_NODES] = {{{0}}}, viscous[4][4] = {{{0}}}, bulk[4] = {{0}}, mean[3] = {{0}};
    for (const double *row = cells->rule; row < cells->rule + cells->points * (1 + n); row += 1 + n) {
        const double weight = row[0], *basis = row + 1;
        lanes value, share, bubble, slope, velocity[3], force[3];
        evaluate(n, basis, phi, &value), evaluate(edge_count(d), basis + d + 1, mu + d + 1, &bubble);
        share_of_phase(&value, &share);
        EACH(a, d) {
            evaluate(n, basis, w[a], velocity + a), evaluate(d + 1, basis, of_phi[a], &slope);
            force[a] = k->drag * velocity[a] + k->pressure * of_pressure[a] -
                       k->gravity[a] * IN_THE_MIXTURE(k->weight, share) +
                       k->capillarity * (value * of_linear_mu[a] - bubble * slope);
        }
        lanes divergence;
        evaluate(d + 1, basis, spreading, &divergence);
        lanes resisted = k->drag * divergence;
        if (has_inertia) {
            const lanes density = IN_THE_MIXTURE(k->density, share);
            lanes carrier[3], flux = (lanes){0} + 1, change;
            if (has_mobility) evaluate(n, basis, mobility, &flux);
            EACH(b, d) {
                evaluate(d + 1, basis, of_mu[b], &slope);
                carrier[b] = k->convection * density * velocity[b] - k->mass_flux * flux * slope;
            }
            EACH(a, d) EACH(b, d) {
                evaluate(d + 1, basis, of_w[a][b], &slope);
                force[a] += carrier[b] * slope;
            }
            evaluate(d + 1, basis, spreading_rate, &change);
            resisted += density * change;
            EACH(a, d) {
                evaluate(n, basis, rate[a], &change);
                force[a] += density * (change + k->convection / 2 * divergence * velocity[a]);
            }
        }
        EACH(a, d) {
            mean[a] += weight * velocity[a];
            EACH(i, n) tested[a][i] += (weight * basis[i]) * force[a];
        }
        EACH(v, d + 1) bulk[v] += (weight * basis[v]) * resisted;
        const lanes viscosity = weight * IN_THE_MIXTURE(k->viscosity, share);
        EACH(v, d + 1) EACH(u, v + 1) viscous[v][u] += (basis[v] * basis[u]) * viscosity;
    }

    EACH(a, d) {
        EACH(b, d) {
            lanes stress[4] = {{0}}, whole = {0};
            EACH(v, d + 1) {
                EACH(u, d + 1) stress[v] += (u < v ? viscous[v][u] : viscous[u][v]) * (of_w[a][b][u] + of_w[b][a][u]);
                if (a == b) stress[v] += grad_div * bulk[v];
                whole += stress[v];
            }
            EACH(v, d + 1) tested[a][v] += whole * batch->gradient[v][b];
            EACH(e, edge_count(d)) EACH(end, 2)
                tested[a][d + 1 + e] += 4 * stress[ENDS[e][end]] * batch->gradient[ENDS[e][1 - end]][b];
        }
        EACH(i, n) tested[a][i] *= batch->volume;
        to_nodal_tests(d, tested[a], d, out + 2 * n + a);
    }
    EACH(v, d + 1) {
        lanes outflow = {0};
        EACH(a, d) outflow += mean[a] * batch->gradient[v][a];
        out[first_pressure(d) + v] = k->pressure * batch->volume * outflow;
    }
}

/* Both loops call this one copy of the cell's code, which takes long to compile. */
static TARGET __attribute__((noinline, noclone)) void
residual_in_cell(const Cells *cells, const Coefficients *k, const Batch *batch, int has_mobility, int wants_balance,
                 int wants_momentum, lanes *out) {
    if (wants_balance) IN_EACH_DIMENSION(transport_in_cell, cells, k, batch, out);
    if (wants_momentum) IN_EACH_DIMENSION(momentum_in_cell, cells, k, batch, has_mobility, out);
}

INLINE void residual_loop(int d, const Cells *cells, const Coefficients *k, const Fields *fields, double *balance,
                          double *momentum, double *continuity) {
    const int n = node_count(d);
    for (long first = 0; first < cells->count; first += LANES) {
        Batch batch;
        lanes out[MOST_ENTRIES];
        load(d, cells, fields, first, momentum != NULL, &batch);
        residual_in_cell(cells, k, &batch, fields->mobility != NULL, balance != NULL, momentum != NULL, out);
        scatter_fields(batch.nodes, n, 1, 2, out, balance);
        scatter_fields(batch.nodes, n, d, d, out + 2 * n, momentum);
        scatter_fields(batch.vertices, d + 1, 1, 1, out + first_pressure(d), continuity);
    }
}

/* Adds the three residuals. Any may be NULL, and that of continuity needs that of momentum. */
KERNEL(add_flow_residual)(const Cells *cells, const Coefficients *k, const Fields *fields, double *balance,
                          double *momentum, double *continuity) {
    IN_EACH_DIMENSION(residual_loop, cells, k, fields, balance, momentum, continuity);
}

INLINE void matrices_loop(int d, const Cells *cells, const Coefficients *k, const Fields *fields, long start, long end,
                          int is_whole, double *out) {
    /* The residual is at most quadratic in any one entry, but for the kinks of ρ and η, so central differences are exact
     * at any distance. The flow's own matrix is that of a linear residual, which is 0 for no flow. */
    const int skipped = is_whole ? 0 : 2 * node_count(d), size = entry_count(d) - skipped;
    const double distance = is_whole ? 0x1p-16 : 0.5;
    for (long first = start; first < end; first += LANES, out += LANES * size * size) {
        Batch batch;
        load(d, cells, fields, first, 1, &batch);
        for (int j = 0; j < size; j++) {
            lanes sides[2][MOST_ENTRIES], *entry = batch.entries + skipped + j;
            const lanes value = *entry;
            for (int side = 0; side <= is_whole; side++) {
                *entry = value + (is_whole ? (side ? -distance : distance) : 2 * distance);
                residual_in_cell(cells, k, &batch, fields->mobility != NULL, is_whole, 1, sides[side]);
            }
            *entry = value;
            for (int i = 0; i < size; i++) {
                const lanes slope = (sides[0][skipped + i] - (is_whole ? sides[1][i] : (lanes){0})) / (2 * distance);
                for (int lane = 0; lane < LANES && first + lane < end; lane++)
                    out[(lane * size + i) * size + j] = slope[lane];
            }
        }
    }
}

/* The derivatives of the residuals of the cells from `start` to `end`: in all entries, or else in w and p alone. */
KERNEL(flow_matrices)(const Cells *cells, const Coefficients *k, const Fields *fields, long start, long end,
                      int is_whole, double *out) {
    IN_EACH_DIMENSION(matrices_loop, cells, k, fields, start, end, is_whole, out);
}

INLINE void squares_loop(int d, const Cells *cells, const Coefficients *k, const Fields *fields, double *sums) {
    const int n = node_count(d);
    lanes plain = {0}, weighted = {0};
    for (long first = 0; first < cells->count; first += LANES) {
        Batch batch;
        lanes phi[MOST_NODES], w[3][MOST_NODES];
        load(d, cells, fields, first, 0, &batch);
        to_hierarchical(d, batch.entries, 2, phi);
        EACH(a, d) to_hierarchical(d, batch.entries + 2 * n + a, d, w[a]);
        for (const double *row = cells->rule; row < cells->rule + cells->points * (1 + n); row += 1 + n) {
            lanes value, share, square = {0};
            EACH(a, d) evaluate(n, row + 1, w[a], &value), square += value * value;
            evaluate(n, row + 1, phi, &value), share_of_phase(&value, &share);
            square *= row[0] * batch.volume;
            plain += square, weighted += IN_THE_MIXTURE(k->density, share) * square;
        }
    }
    EACH(lane, LANES) sums[0] += plain[lane], sums[1] += weighted[lane];
}

/* Adds ∫ |w|² and ∫ ρ |w|² to the sums. */
KERNEL(add_squares_of_speed)(const Cells *cells, const Coefficients *k, const Fields *fields, double *sums) {
    IN_EACH_DIMENSION(squares_loop, cells, k, fields, sums);
}
