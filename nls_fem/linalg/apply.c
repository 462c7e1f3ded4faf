/* Sparse products and solves, compiled once for each REAL, and for each type STORED in a factor.
 *
 * Columns lie side by side in memory, so each matrix entry is read once for a whole vector of them.
 * factor.c describes the panels.
 */
#include <stdint.h>
#include <string.h>

#define BYTES 32
#define WIDEST 128 /* unknowns of a supernode */
#define CHUNK 32   /* rows of a panel, which then stay in the cache */
#define LANES ((int)(BYTES / sizeof(REAL)))
#define INLINE static inline __attribute__((always_inline))
typedef REAL vec __attribute__((vector_size(BYTES), aligned(sizeof(REAL))));
typedef REAL pair __attribute__((vector_size(2 * sizeof(REAL)), aligned(sizeof(REAL))));

/* out[a] += sum over b of p[a sa + b sb] in[b], for a < m. With m and nv known to the compiler the
 * sums stay in registers. Without `keep` they start from zero. */
INLINE void tile(int m, int nv, int nb, const REAL *p, int sa, int sb, const vec *in, int keep,
                 vec *out) {
  vec sum[8][3];
  for (int a = 0; a < m; a++)
    for (int v = 0; v < nv; v++) sum[a][v] = keep ? out[a * nv + v] : (vec){0};
  for (int b = 0; b < nb; b++)
    for (int a = 0; a < m; a++)
      for (int v = 0; v < nv; v++) sum[a][v] += p[a * sa + b * sb] * in[b * nv + v];
  for (int a = 0; a < m; a++)
    for (int v = 0; v < nv; v++) out[a * nv + v] = sum[a][v];
}

INLINE void product(int nv, int na, int nb, const REAL *p, int sa, int sb, const vec *in, int keep,
                    vec *out) {
  int a = 0;
#define TILES(M) \
  for (; a + M <= na; a += M) tile(M, nv, nb, p + a * sa, sa, sb, in, keep, out + a * nv);
  if (nv == 1) TILES(8)
  TILES(4) TILES(2) TILES(1)
}

#define PACKED (sizeof(STORED) < sizeof(REAL)) /* in 16-bit integers, with a scale for each row */

INLINE const REAL *unpacked(const STORED *entries, int count, REAL *room) {
  if (!PACKED) return (const REAL *)entries;
  for (int i = 0; i < count; i++) room[i] = entries[i];
  return room;
}

INLINE void scale_rows(int nv, int count, const float *scales, vec *rows) {
  if (PACKED)
    for (int i = 0; i < count; i++)
      for (int v = 0; v < nv; v++) rows[i * nv + v] *= scales[i];
}

/* The solves jump about within a panel, which hides it from the hardware's prefetcher. */
INLINE void prefetch(const STORED *from, const STORED *to) {
  if (to > from + CHUNK * WIDEST) to = from + CHUNK * WIDEST;
  for (; from < to; from += 64 / sizeof(STORED)) __builtin_prefetch(from, 0, 2);
}

INLINE void sweep(int nv, int bs, int supernodes, const int *first, const int64_t *row_start,
                  const int *rows, const int64_t *panel_start, const STORED *panels,
                  const float *scales, vec *x, vec *front) {
  const int node = bs * nv;
  REAL room[CHUNK * WIDEST];
#define PANEL(s) (panels + bs * bs * panel_start[s])
#define CHUNKS(from, work) \
  for (int r = from, height = w + bs * count; r < height; r += CHUNK) { \
    const int m = height - r < CHUNK ? height - r : CHUNK; \
    if (r + m < height) prefetch(PANEL(s) + (int64_t)(r + m) * w, PANEL(s + 1)); \
    const REAL *p = unpacked(PANEL(s) + (int64_t)r * w, m * w, room); \
    work; \
  }
  for (int s = 0; s < supernodes; s++) {
    const int *mine = rows + row_start[s];
    int w = bs * (first[s + 1] - first[s]), count = row_start[s + 1] - row_start[s];
    if (s + 2 < supernodes) prefetch(PANEL(s + 2), PANEL(s + 3));
    CHUNKS(w, product(nv, m, w, p, w, 1, x + (int64_t)first[s] * node, 0, front + (r - w) * nv))
    scale_rows(nv, bs * count, scales + bs * (first[s + 1] + row_start[s]), front);
    for (int i = 0; i < count; i++)
      for (int k = 0; k < node; k++) x[(int64_t)mine[i] * node + k] += front[i * node + k];
  }
  for (int s = supernodes - 1; s >= 0; s--) {
    const int *mine = rows + row_start[s];
    int w = bs * (first[s + 1] - first[s]), count = row_start[s + 1] - row_start[s];
    vec *own = x + (int64_t)first[s] * node;
    if (s >= 2) prefetch(PANEL(s - 2), PANEL(s - 1));
    for (int k = 0; k < w * nv; k++) front[k] = own[k];
    for (int i = 0; i < count; i++)
      for (int k = 0; k < node; k++) front[w * nv + i * node + k] = x[(int64_t)mine[i] * node + k];
    scale_rows(nv, w + bs * count, scales + bs * (first[s] + row_start[s]), front);
    CHUNKS(0, product(nv, w, m, p, 1, w, front + r * nv, r, own))
  }
}

/* Round the rows of all panels to 16-bit integers, each with its own scale. */
void pack(int supernodes, const int *first, const int64_t *row_start, int bs, const REAL *panels,
          int16_t *packed, float *scales) {
  for (int s = 0; s < supernodes; s++) {
    const int w = bs * (first[s + 1] - first[s]);
    for (int r = w + bs * (row_start[s + 1] - row_start[s]); r > 0; r--, panels += w, packed += w) {
      REAL peak = 1e-30f;
#pragma omp simd reduction(max : peak)
      for (int j = 0; j < w; j++) peak = __builtin_fabsf(panels[j]) > peak ? __builtin_fabsf(panels[j]) : peak;
      const REAL gain = 32767 / peak;
      for (int j = 0; j < w; j++) packed[j] = panels[j] * gain + __builtin_copysignf(0.5f, panels[j]);
      *scales++ = peak / 32767;
    }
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
           const int64_t *panel_start, const int *order, int bs, const STORED *panels,
           const float *scales, REAL *block, int64_t stride, int columns, vec *work) {
  const int64_t n = first[supernodes];
  vec *x = work, *front = work + 3 * bs * n;
  for (int done = 0, count; done < columns; done += count) {
    count = columns - done < 3 * LANES ? columns - done : 3 * LANES;
    int nv = (count + LANES - 1) / LANES;
    memset(x, 0, sizeof(vec) * n * bs * nv);
    for (int64_t i = 0; i < n; i++)
      copy((REAL *)(x + (bs * i + bs - 1) * nv), block + order[i] * stride + done, count);
#define CASE(NV, BS) \
  if (nv == NV && bs == BS && (BS == 2 || !PACKED)) \
    sweep(NV, BS, supernodes, first, row_start, rows, panel_start, panels, scales, x, front);
    CASE(1, 1) CASE(2, 1) CASE(3, 1) CASE(1, 2) CASE(2, 2) CASE(3, 2)
    for (int64_t i = 0; i < n; i++)
      copy(block + order[i] * stride + done, (REAL *)(x + (bs * i + bs - 1) * nv), count);
  }
}

/* Solve in place for one complex column in elimination order, with one unknown a node and panels of
 * complex numbers. A row is then a real vector, with which two real vectors make the two parts. */
void solve_complex(int supernodes, const int *first, const int64_t *row_start, const int *rows,
                   const int64_t *panel_start, const REAL *panels, REAL *x) {
  REAL a[WIDEST], b[WIDEST];
  for (int s = 0; s < supernodes; s++) {
    const int w = 2 * (first[s + 1] - first[s]);
    const REAL *own = x + 2 * first[s], *p = panels + 2 * panel_start[s] + w * w / 2;
    for (int j = 0; j < w; j += 2) a[j] = b[j + 1] = own[j], a[j + 1] = -(b[j] = own[j + 1]);
    for (int64_t i = row_start[s]; i < row_start[s + 1]; i++, p += w) {
      REAL re = 0, im = 0;
#pragma omp simd reduction(+ : re, im) if (w >= 16)
      for (int j = 0; j < w; j++) re += p[j] * a[j], im += p[j] * b[j];
      x[2 * rows[i]] += re, x[2 * rows[i] + 1] += im;
    }
  }
  for (int s = supernodes - 1; s >= 0; s--) {
    const int nodes = first[s + 1] - first[s], w = 2 * nodes;
    const REAL *p = panels + 2 * panel_start[s];
    for (int j = 0; j < w; j++) a[j] = b[j] = 0;
    for (int64_t i = -nodes; i < row_start[s + 1] - row_start[s]; i++, p += w) {
      const REAL *in = x + 2 * (i < 0 ? first[s + 1] + i : rows[row_start[s] + i]);
      const REAL re = in[0], im = in[1];
      for (int j = 0; j < w; j++) a[j] += p[j] * re, b[j] += p[j] * im;
    }
    REAL *own = x + 2 * first[s];
    for (int j = 0; j < w; j += 2) own[j] = a[j] - b[j + 1], own[j + 1] = a[j + 1] + b[j];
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
void multiply(int rows, int n, const int *start, const int *column, const REAL *values, const REAL *own,
              const REAL *halo, int columns, int keep, REAL *out) {
  if (columns == 2) { /* one complex vector */
    for (int i = 0; i < rows; i++) {
      pair sum = keep ? ((pair *)out)[i] : (pair){0};
      for (int p = start[i]; p < start[i + 1]; p++) sum += values[p] * *(const pair *)(ROW(column[p]));
      ((pair *)out)[i] = sum;
    }
    return;
  }
  for (int i = 0; i < rows; i++, out += columns) {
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
