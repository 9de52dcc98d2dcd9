/* Sums element matrices into compressed sparse rows. An element is a list of `width` row numbers, repeats allowed. */
#include <stdlib.h>

/* Rows are short, so insertion beats qsort. */
static void sort(int *values, long count) {
    for (long i = 1; i < count; i++) {
        const int value = values[i];
        long j = i;
        for (; j > 0 && values[j - 1] > value; j--) values[j] = values[j - 1];
        values[j] = value;
    }
}

/* The rows that share an element with each row. `members` lists, from `member_starts[row]`, the elements of a row.
 * With `fill` zero this sets `starts` alone, so that the caller can allocate `columns`. `seen` starts at -1. */
void find_pattern(int rows, int width, const int *elements, const long *member_starts, const int *members, int *seen,
                  int fill, long *starts, int *columns) {
    long count = 0;
    for (int row = 0; row < rows; row++) {
        starts[row] = count;
        for (long member = member_starts[row]; member < member_starts[row + 1]; member++)
            for (int j = 0; j < width; j++) {
                const int column = elements[(long)members[member] * width + j];
                if (seen[column] == row) continue;
                seen[column] = row;
                if (fill) columns[count] = column;
                count++;
            }
        if (fill) sort(columns + starts[row], count - starts[row]);
    }
    starts[rows] = count;
}

/* `next` starts as `member_starts`. */
void list_members(long count, int width, const int *elements, long *next, int *members) {
    for (long entry = 0; entry < count * width; entry++) members[next[elements[entry]]++] = (int)(entry / width);
}

/* `place` is scratch, with an entry for each row. */
void add_elements(long count, int width, const int *elements, const double *matrices, const long *starts,
                  const int *columns, int *place, double *values) {
    for (long element = 0; element < count; element++, elements += width)
        for (int i = 0; i < width; i++, matrices += width) {
            const long start = starts[elements[i]], length = starts[elements[i] + 1] - start;
            for (int k = 0; k < length; k++) place[columns[start + k]] = k;
            for (int j = 0; j < width; j++) values[start + place[elements[j]]] += matrices[j];
        }
}
