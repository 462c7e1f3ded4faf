/* Sparse products and solves for many columns at once, compiled once for each REAL.
 *
 * Columns lie side by side in memory, so each matrix entry is read once for a whole vector of them.
 * factor.c describes the panels.
 */
#include <stdint.h>
#include <string.h>

#define BYTES 32
#define LANES ((int)(BYTES / sizeof(REAL)))
#define INLINE static inline __attribute__((always_inline))
typedef REAL vec __attribute__((vector_size(BYTES), aligned(sizeof(REAL))));
typedef REAL pair __attribute__((vector_size(2 * sizeof(REAL)), aligned(sizeof(REAL))));

/* out[a] = sum over b of p[a sa + b sb] in[b], for a < m. With m and nv known to the compiler the
 * sums stay in registers. */
INLINE void tile(int m, int nv, int nb, const REAL *p, int sa, int sb, const vec *in, vec *out) {
  vec sum[8][3] = {0};
  for (int b = 0; b < nb; b++)
    for (int a = 0; a < m; a++)
      for (int v = 0; v < nv; v++) sum[a][v] += p[a * sa + b * sb] * in[b * nv + v];
  for (int a = 0; a < m; a++)
    for (int v = 0; v < nv; v++) out[a * nv + v] = sum[a][v];
}

INLINE void product(int nv, int na, int nb, const REAL *p, int sa, int sb, const vec *in, vec *out) {
  int a = 0;
  if (nv == 1)
    for (; a + 8 <= na; a += 8) tile(8, 1, nb, p + a * sa, sa, sb, in, out + a);
  for (; a + 4 <= na; a += 4) tile(4, nv, nb, p + a * sa, sa, sb, in, out + a * nv);
  for (; a + 2 <= na; a += 2) tile(2, nv, nb, p + a * sa, sa, sb, in, out + a * nv);
  for (; a < na; a++) tile(1, nv, nb, p + a * sa, sa, sb, in, out + a * nv);
}

/* The solves jump about within a panel, which hides it from the hardware's prefetcher. */
INLINE void prefetch(const REAL *from, const REAL *to) {
  if (to > from + 16384) to = from + 16384;
  for (; from < to; from += 64 / sizeof(REAL)) __builtin_prefetch(from, 0, 2);
}

INLINE void sweep(int nv, int bs, int supernodes, const int *first, const int64_t *row_start,
                  const int *rows, const int64_t *panel_start, const REAL *panels, vec *x,
                  vec *front) {
  const int node = bs * nv;
  for (int s = 0; s < supernodes; s++) {
    const int *mine = rows + row_start[s];
    int w = bs * (first[s + 1] - first[s]), count = row_start[s + 1] - row_start[s];
    if (s + 2 < supernodes)
      prefetch(panels + bs * bs * panel_start[s + 2], panels + bs * bs * panel_start[s + 3]);
    product(nv, bs * count, w, panels + bs * bs * panel_start[s] + w * w, w, 1,
            x + (int64_t)first[s] * node, front);
    for (int i = 0; i < count; i++)
      for (int k = 0; k < node; k++) x[(int64_t)mine[i] * node + k] += front[i * node + k];
  }
  for (int s = supernodes - 1; s >= 0; s--) {
    const int *mine = rows + row_start[s];
    int w = bs * (first[s + 1] - first[s]), count = row_start[s + 1] - row_start[s];
    vec *own = x + (int64_t)first[s] * node;
    if (s >= 2)
      prefetch(panels + bs * bs * panel_start[s - 2], panels + bs * bs * panel_start[s - 1]);
    for (int k = 0; k < w * nv; k++) front[k] = own[k];
    for (int i = 0; i < count; i++)
      for (int k = 0; k < node; k++) front[w * nv + i * node + k] = x[(int64_t)mine[i] * node + k];
    product(nv, w, w + bs * count, panels + bs * bs * panel_start[s], 1, w, front, own);
  }
}

/* Copy `count` values. A whole vector is one instruction; a call to memcpy costs far more. */
INLINE void copy(REAL *to, const REAL *from, int count) {
  int k = 0;
  for (; k + LANES <= count; k += LANES) *(vec *)(to + k) = *(const vec *)(from + k);
  for (; k < count; k += 2) to[k] = from[k], to[k + 1] = from[k + 1];
}

/* Solve in place for an even number of columns of `block`. They belong to the last unknown of each
 * node; the other, if there is one, has a zero right-hand side. `work` holds 3 bs vectors for each
 * node, twice. */
void solve(int supernodes, const int *first, const int64_t *row_start, const int *rows,
           const int64_t *panel_start, const int *order, int bs, const REAL *panels, REAL *block,
           int64_t stride, int columns, vec *work) {
  const int64_t n = first[supernodes];
  vec *x = work, *front = work + 3 * bs * n;
  for (int done = 0, count; done < columns; done += count) {
    count = columns - done < 3 * LANES ? columns - done : 3 * LANES;
    int nv = (count + LANES - 1) / LANES;
    memset(x, 0, sizeof(vec) * n * bs * nv);
    for (int64_t i = 0; i < n; i++)
      copy((REAL *)(x + (bs * i + bs - 1) * nv), block + order[i] * stride + done, count);
#define CASE(NV, BS) \
  if (nv == NV && bs == BS) \
    sweep(NV, BS, supernodes, first, row_start, rows, panel_start, panels, x, front);
    CASE(1, 1) CASE(2, 1) CASE(3, 1) CASE(1, 2) CASE(2, 2) CASE(3, 2)
    for (int64_t i = 0; i < n; i++)
      copy(block + order[i] * stride + done, (REAL *)(x + (bs * i + bs - 1) * nv), count);
  }
}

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
void multiply(int n, const int *start, const int *column, const REAL *values, const REAL *own,
              const REAL *halo, int columns, int keep, REAL *out) {
  for (int i = 0; i < n; i++, out += columns) {
    int at = 0;
#define PASS(NV) \
  for (; at + NV * LANES <= columns; at += NV * LANES) \
    row_product(NV, start[i], start[i + 1], column, values, n, own, halo, columns, at, keep, out);
    PASS(8) PASS(4) PASS(2) PASS(1)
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
