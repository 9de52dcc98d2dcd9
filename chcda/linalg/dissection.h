/* Shared by the two halves of the fill-reducing ordering. */
#ifndef CHCDA_DISSECTION_H
#define CHCDA_DISSECTION_H

#include <stdint.h>

typedef struct {
    const int64_t *starts; /* The neighbours of v are neighbours[starts[v] .. starts[v + 1]). */
    const int *neighbours;
    int *slot; /* Where a vertex stands in the part at hand. It is -1 for all others, and between calls. */
} Graph;

/* Reorders a small part in place. Returns 1 if memory ran out. */
int order_by_least_fill(const Graph *graph, int count, int *part);

#endif
