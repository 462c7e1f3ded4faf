/* Solves with the panels that factor.c describes, compiled once for each REAL, and for each type
 * STORED in them.
 *
 * A vector holds several columns of one node, with the node's `bs` unknowns side by side. So `bs`
 * neighbouring entries of a panel, repeated along a vector, act on all of those columns at once.
 */
#include "vectors.h"

#define WIDEST 64 /* nodes of a supernode */
#define CHUNK 16  /* nodes whose rows of a panel stay in the cache together */
#define MOST 4    /* vectors of a node */
#define AHEAD (8192 / (int)sizeof(STORED)) /* entries by which the prefetches lead */
#define PACKED (sizeof(STORED) < sizeof(REAL)) /* in 16-bit integers, with a scale for each row */
typedef double doubles __attribute__((vector_size(BYTES)));

INLINE vec repeated(int bs, const REAL *p) {
  if (bs * sizeof(REAL) != sizeof(double)) return VECTOR(p[l % bs]);
  double both; /* which one load repeats */
  memcpy(&both, p, sizeof both);
  return (vec)(both - (doubles){0});
}

/* out[a] += sum over b of p[a sa + b sb] in[b], for a < m. With m and nv known to the compiler the
 * sums stay in registers. Without `keep` they start from zero. It jumps about within a panel, which
 * hides that from the hardware's prefetcher, so `next` moves on through memory at the same pace. */
INLINE void tile(int m, int nv, int bs, int nb, const REAL *p, int sa, int sb, const vec *in,
                 int keep, vec *out, const STORED **next, int way) {
  vec sum[12][MOST];
  UNROLLED(int a = 0; a < m; a++)
    UNROLLED(int v = 0; v < nv; v++) sum[a][v] = keep ? out[a * nv + v] : (vec){0};
  for (int b = 0; b < nb; b++) {
    __builtin_prefetch(*next += way * m * bs, 0, 2);
    UNROLLED(int a = 0; a < m; a++) {
      const vec entries = repeated(bs, p + a * sa + b * sb);
      UNROLLED(int v = 0; v < nv; v++) sum[a][v] += entries * in[b * nv + v];
    }
  }
  UNROLLED(int a = 0; a < m; a++)
    UNROLLED(int v = 0; v < nv; v++) out[a * nv + v] = sum[a][v];
}

#ifdef __AVX512VL__
#define REGISTERS 32
#else
#define REGISTERS 16
#endif

INLINE void product(int nv, int bs, int na, int nb, const REAL *p, int sa, int sb, const vec *in,
                    int keep, vec *out, const STORED *next, int way) {
  int a = 0;
#define TILES(M) \
  for (; (M + 1) * nv < REGISTERS && a + M <= na; a += M) \
    tile(M, nv, bs, nb, p + a * sa, sa, sb, in, keep, out + a * nv, &next, way);
  TILES(8) TILES(4) TILES(3) TILES(2) TILES(1)
}

INLINE const REAL *unpacked(const STORED *entries, int count, REAL *room) {
  if (!PACKED) return (const REAL *)entries;
  for (int i = 0; i < count; i++) room[i] = entries[i];
  return room;
}

#define SUPERNODE(s) \
  const int nodes = first[s + 1] - first[s], w = bs * nodes; \
  const int height = nodes + row_start[s + 1] - row_start[s], *mine = rows + row_start[s] - nodes; \
  const STORED *panel = panels + bs * bs * panel_start[s]; \
  const float *scale = scales + bs * (first[s] + row_start[s]); \
  vec *own = x + (int64_t)first[s] * nv;
#define SCALED(vector, row) (PACKED ? (vector) * scale[row] : (vector))

INLINE void sweep(int nv, int bs, int supernodes, const int *first, const int64_t *row_start,
                  const int *rows, const int64_t *panel_start, const STORED *panels,
                  const float *scales, vec *x) {
  _Alignas(64) REAL room[4 * CHUNK * WIDEST];
  _Alignas(64) vec front[2 * CHUNK * MOST], sums[WIDEST * MOST];
  for (int s = 0; s < supernodes; s++) {
    SUPERNODE(s)
    for (int top = nodes; top < height; top += CHUNK) {
      const int m = height - top < CHUNK ? height - top : CHUNK;
      const STORED *chunk = panel + (int64_t)bs * top * w;
      const REAL *p = unpacked(chunk, bs * m * w, room);
      product(nv, bs, bs * m, nodes, p, w, bs, own, 0, front, chunk + AHEAD, 1);
      for (int i = 0; i < m; i++)
        UNROLLED(int v = 0; v < nv; v++) { /* each row's terms still lie in `bs` lanes */
          vec *node = x + (int64_t)mine[top + i] * nv + v, sum = *node;
          UNROLLED(int k = 0; k < bs; k++) {
            const vec a = front[(bs * i + k) * nv + v], lanes = VECTOR(l % bs == k);
            sum += (bs == 1 ? a : a + VECTOR(a[l ^ 1])) * SCALED(lanes, bs * (top + i) + k);
          }
          *node = sum;
        }
    }
  }
  for (int s = supernodes - 1; s >= 0; s--) {
    SUPERNODE(s)
    for (int end = height; end > 0; end -= CHUNK) {
      const int m = end < CHUNK ? end : CHUNK, top = end - m;
      for (int i = top; i < end; i++) {
        const vec *node = x + (int64_t)(i < nodes ? first[s] + i : mine[i]) * nv;
        UNROLLED(int v = 0; v < nv; v++) {
          const vec a = node[v];
          UNROLLED(int k = 0; k < bs; k++)
            front[(bs * (i - top) + k) * nv + v] = SCALED(VECTOR(a[l - l % bs + k]), bs * i + k);
        }
      }
      const STORED *chunk = panel + (int64_t)bs * top * w, *next = chunk + bs * m * w - AHEAD;
      const REAL *p = unpacked(chunk, bs * m * w, room);
      product(nv, bs, nodes, bs * m, p, bs, w, front, end < height, sums, next, -1);
    }
    for (int k = 0; k < nodes * nv; k++) own[k] = sums[k];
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

/* Copy `count` values between rows of a block and the last unknown of each node's vectors. */
INLINE void exchange(int nv, int bs, int inwards, int64_t n, const int *position, REAL *block,
                     int64_t stride, int count, vec *x) {
  for (int64_t i = 0; i < n; i++, block += stride) {
    __builtin_prefetch(block + 24 * stride), __builtin_prefetch(block + 24 * stride + count - 1);
    UNROLLED(int v = 0; v < nv; v++) {
      vec *node = x + (int64_t)position[i] * nv + v;
      REAL *row = block + v * LANES / bs;
      if (v < nv - 1 || count * bs == nv * LANES) {
        const vec a = *node;
        if (inwards) *node = VECTOR(l % bs == bs - 1 ? row[l / bs] : 0);
        else UNROLLED(int c = 0; c < LANES / bs; c++) row[c] = a[bs * c + bs - 1];
        continue;
      }
      if (inwards) *node = (vec){0};
      UNROLLED(int c = 0; c < LANES / bs - 2; c++)
        if (c < count - v * LANES / bs) {
          REAL *lane = (REAL *)node + bs * c + bs - 1;
          if (inwards) *lane = row[c];
          else row[c] = *lane;
        }
    }
  }
}

/* Solve in place for an even number of columns of `block`. They belong to the last unknown of each
 * node; the other, if there is one, has a zero right-hand side. `x` has MOST vectors a node. */
void solve(int supernodes, const int *first, const int64_t *row_start, const int *rows,
           const int64_t *panel_start, const int *position, int bs, const STORED *panels,
           const float *scales, REAL *block, int64_t stride, int columns, vec *x) {
  for (int count; columns > 0; columns -= count, block += count) {
    const int vectors = (columns * bs + LANES - 1) / LANES, passes = (vectors + MOST - 1) / MOST;
    const int nv = (vectors + passes - 1) / passes;
    count = passes == 1 ? columns : nv * LANES / bs;
#define CASE(NV, BS) \
  if (nv == NV && bs == BS && (BS == 2 || !PACKED)) { \
    exchange(NV, BS, 1, first[supernodes], position, block, stride, count, x); \
    sweep(NV, BS, supernodes, first, row_start, rows, panel_start, panels, scales, x); \
    exchange(NV, BS, 0, first[supernodes], position, block, stride, count, x); \
  }
    CASE(1, 1) CASE(2, 1) CASE(3, 1) CASE(4, 1) CASE(1, 2) CASE(2, 2) CASE(3, 2) CASE(4, 2)
  }
}

/* With one complex column, a row of a complex panel is taken as `nv` real vectors. They reach past
 * its end, where `a` and `b` are zero. Their products with those two are the row's two parts. */
INLINE void lower_rows(int nv, int w, int count, const int *rows, const REAL *p, const vec *a,
                       const vec *b, pair *x) {
  for (int i = 0; i < count; i++, p += w) {
    vec re = {0}, im = {0};
    __builtin_prefetch(p + 512);
    for (int v = 0; v < nv; v++) re += ((vec *)p)[v] * a[v], im += ((vec *)p)[v] * b[v];
    vec sum = VECTOR(l % 2 ? im[l] : re[l]) + VECTOR(l % 2 ? im[l ^ 1] : re[l ^ 1]);
    UNROLLED(int gap = LANES / 2; gap > 1; gap /= 2) sum += VECTOR(sum[l ^ gap]);
    x[rows[i]] += (pair){sum[0], sum[1]};
  }
}

/* out = the transpose of `nv` vectors of a panel's rows, times its own nodes and the later ones. */
INLINE void upper_rows(int nv, int nodes, int count, const int *rows, const REAL *p,
                       const pair *own, const pair *x, vec *out) {
  vec re[MOST] = {0}, im[MOST] = {0};
  for (int i = -nodes; i < count; i++, p += 2 * nodes) {
    const pair in = i < 0 ? own[nodes + i] : x[rows[i]];
    __builtin_prefetch(p - 2048);
    UNROLLED(int v = 0; v < nv; v++) re[v] += ((vec *)p)[v] * in[0], im[v] += ((vec *)p)[v] * in[1];
  }
  UNROLLED(int v = 0; v < nv; v++) out[v] = re[v] + VECTOR(im[v][l ^ 1]) * VECTOR(l % 2 ? 1 : -1);
}

/* Solve in place for one complex column, with one unknown a node and panels of complex numbers,
 * after which there must be a vector of zeros. `work` has room for the column. */
void solve_complex(int supernodes, const int *first, const int64_t *row_start, const int *rows,
                   const int64_t *panel_start, const int *position, const REAL *panels,
                   REAL *column, int64_t stride, vec *work) {
  pair *x = (pair *)work;
  vec a[2 * WIDEST / LANES], b[2 * WIDEST / LANES];
  for (int i = 0; i < first[supernodes]; i++) x[position[i]] = *(pair *)(column + i * stride);
#define COMPLEX_SUPERNODE(s) \
  const int nodes = first[s + 1] - first[s], nv = (2 * nodes + LANES - 1) / LANES; \
  const int count = row_start[s + 1] - row_start[s], *mine = rows + row_start[s]; \
  const REAL *p = panels + 2 * panel_start[s]; \
  pair *own = x + first[s];
  for (int s = 0; s < supernodes; s++) {
    COMPLEX_SUPERNODE(s)
    for (int v = 0; v < nv; v++) {
      vec in = ((vec *)own)[v];
      for (int l = 2 * nodes - v * LANES; l < LANES; l++) in[l] = 0;
      a[v] = in * VECTOR(l % 2 ? -1 : 1), b[v] = VECTOR(in[l ^ 1]);
    }
#define LOWER(NV) lower_rows(NV, 2 * nodes, count, mine, p + 2 * nodes * nodes, a, b, x)
    nv == 1 ? LOWER(1) : nv == 2 ? LOWER(2) : nv == 3 ? LOWER(3) : LOWER(nv);
  }
  for (int s = supernodes - 1; s >= 0; s--) {
    COMPLEX_SUPERNODE(s)
#define UPPER(NV) upper_rows(NV, nodes, count, mine, p + v * LANES, own, x, a + v)
    for (int v = 0; v < nv; v += MOST)
      nv - v == 1 ? UPPER(1) : nv - v == 2 ? UPPER(2) : nv - v == 3 ? UPPER(3) : UPPER(MOST);
    memcpy(own, a, nodes * sizeof(pair));
  }
  for (int i = 0; i < first[supernodes]; i++) *(pair *)(column + i * stride) = x[position[i]];
}
