/* A real compressed-row matrix times a block of real columns. */
#include "vectors.h"

/* The rows of a block: n owned ones, and then copies of other ranks' rows. */
#define ROW(j) ((j) < n ? own + (int64_t)(j) * columns : halo + (int64_t)((j) - n) * columns)

INLINE void row_product(int nv, int from, int to, const int *column, const REAL *values, int n,
                        const REAL *own, const REAL *halo, int columns, int at, REAL keep,
                        REAL *out) {
  vec sum[8] = {0};
  if (keep)
    for (int v = 0; v < nv; v++) sum[v] = ((vec *)(out + at))[v];
  for (int p = from; p < to; p++) {
    const vec *in = (const vec *)(ROW(column[p]) + at);
    for (int v = 0; v < nv; v++) sum[v] += values[p] * in[v];
  }
  for (int v = 0; v < nv; v++) ((vec *)(out + at))[v] = sum[v];
}

/* out = A x for a compressed-row matrix, or out += A x if `keep` is nonzero. */
void multiply(int rows, int n, const int *start, const int *column, const REAL *values,
              const REAL *own, const REAL *halo, int columns, int keep, REAL *out) {
  if (columns == 2) { /* one complex vector */
    for (int i = 0; i < rows; i++) {
      pair sum = keep ? ((pair *)out)[i] : (pair){0};
      for (int p = start[i]; p < start[i + 1]; p++)
        sum += values[p] * *(const pair *)(ROW(column[p]));
      ((pair *)out)[i] = sum;
    }
    return;
  }
  for (int i = 0; i < rows; i++, out += columns) {
    int at = 0;
#define PASS(NV) \
  for (; at + NV * LANES <= columns; at += NV * LANES) \
    row_product(NV, start[i], start[i + 1], column, values, n, own, halo, columns, at, keep, out);
    PASS(8) PASS(7) PASS(6) PASS(5) PASS(4) PASS(3) PASS(2) PASS(1)
    for (; at + 2 <= columns; at += 2) {
      pair sum = keep ? *(pair *)(out + at) : (pair){0};
      for (int p = start[i]; p < start[i + 1]; p++)
        sum += values[p] * *(const pair *)(ROW(column[p]) + at);
      *(pair *)(out + at) = sum;
    }
    for (; at < columns; at++) {
      REAL sum = keep ? out[at] : 0;
      for (int p = start[i]; p < start[i + 1]; p++) sum += values[p] * ROW(column[p])[at];
      out[at] = sum;
    }
  }
}
