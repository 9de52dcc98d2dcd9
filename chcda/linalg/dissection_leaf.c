/* Orders the leaves of the dissection greedily, on an elimination graph held as bit sets.
 *
 * The separators around a leaf (its halo) count in the degrees, so elimination starts far from them. */
#include <stdlib.h>
#include <string.h>

#include "dissection.h"
#include "simd.h"

typedef uint64_t Word;

INLINE int has(const Word *set, int k) { return set[k / 64] >> (k % 64) & 1; }
INLINE void insert(Word *set, int k) { set[k / 64] |= (Word)1 << (k % 64); }

INLINE int population(const Word *set, int words) {
    int count = 0;
    for (int w = 0; w < words; w++) count += __builtin_popcountll(set[w]);
    return count;
}

/* Each set holds a vertex and its neighbours. The score bounds the fill: all pairs, less those of the newest clique. */
VECTORISED static void eliminate(int count, int words, Word *sets, int64_t *score, const int *vertices, int *order) {
    for (int k = 0; k < count; k++) {
        int64_t degree = population(sets + (size_t)k * words, words) - 1;
        score[k] = degree * (degree - 1);
    }
    for (int done = 0; done < count;) {
        int best = 0;
        for (int k = 1; k < count; k++)
            if (score[k] < score[best]) best = k;
        Word *clique = sets + (size_t)best * words;
        int before = population(clique, words), size = before;
        int members[count], member_count = 0;
        for (int w = 0; w * 64 < count; w++)
            for (Word bits = clique[w]; bits; bits &= bits - 1) {
                int k = w * 64 + __builtin_ctzll(bits);
                if (k < count && k != best) members[member_count++] = k;
            }
        order[done++] = vertices[best];
        score[best] = INT64_MAX;
        Word gone[words];
        memset(gone, 0, sizeof gone);
        insert(gone, best);
        size--;
        /* A neighbour with no neighbours beyond the clique follows at once, for it causes no fill. */
        for (int i = 0; i < member_count; i++) {
            Word *set = sets + (size_t)members[i] * words;
            for (int w = 0; w < words; w++) set[w] |= clique[w];
            if (population(set, words) > before) continue;
            order[done++] = vertices[members[i]];
            score[members[i]] = INT64_MAX;
            insert(gone, members[i]);
            size--;
        }
        for (int i = 0; i < member_count; i++) {
            if (has(gone, members[i])) continue;
            Word *set = sets + (size_t)members[i] * words;
            for (int w = 0; w < words; w++) set[w] &= ~gone[w];
            int64_t degree = population(set, words) - 1;
            score[members[i]] = degree * (degree - 1) - (int64_t)(size - 1) * (size - 2);
        }
    }
}

/* Gives slots to the part and then to its halo, lists both in `vertices`, and returns their number. */
static int number_with_halo(const Graph *graph, int count, const int *part, int *vertices) {
    int total = count;
    for (int k = 0; k < count; k++) graph->slot[vertices[k] = part[k]] = k;
    for (int k = 0; k < count; k++)
        for (int64_t e = graph->starts[part[k]]; e < graph->starts[part[k] + 1]; e++) {
            int v = graph->neighbours[e];
            if (graph->slot[v] < 0) graph->slot[vertices[total] = v] = total, total++;
        }
    return total;
}

int order_by_least_fill(const Graph *graph, int count, int *part) {
    if (count < 2) return 0;
    size_t most = count;
    for (int k = 0; k < count; k++) most += graph->starts[part[k] + 1] - graph->starts[part[k]];
    int *vertices = malloc(most * sizeof(int));
    if (!vertices) return 1;
    int total = number_with_halo(graph, count, part, vertices), words = (total + 63) / 64;
    Word *sets = calloc((size_t)count * words, sizeof(Word));
    int failed = !sets;
    if (sets) {
        for (int k = 0; k < count; k++) {
            insert(sets + (size_t)k * words, k);
            for (int64_t e = graph->starts[part[k]]; e < graph->starts[part[k] + 1]; e++)
                insert(sets + (size_t)k * words, graph->slot[graph->neighbours[e]]);
        }
        int64_t score[count];
        eliminate(count, words, sets, score, vertices, part);
    }
    for (int k = 0; k < total; k++) graph->slot[vertices[k]] = -1;
    free(sets);
    free(vertices);
    return failed;
}
